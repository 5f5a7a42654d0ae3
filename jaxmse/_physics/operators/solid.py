"""P-SV waves in an isotropic solid."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np

from ..._types.errors import InputError
from ..._types.iterate import P_SLOWNESS, S_SLOWNESS
from ..._types.model import AIR, VelocityModel
from ..._types.pytree import Array, MaybeNone, is_traced
from ..acoustic.helmholtz import attenuation, loss_of
from ..elastic.earth import gardner
from ..elastic.wavenumber import STRESS
from .operator import Operator
from .space import Space


def p_sv(m: Mapping[str, Array], u: Array, space: Space) -> Array:
    """div(stress) + density omega^2 u, for the motion u along x and z. Stresses are in GPa."""
    density, frequency = m["density"] / STRESS, space.omega / (2 * np.pi)
    p_modulus = space.on_points(density / (m[P_SLOWNESS] * attenuation(frequency, m["p_loss"])))
    rigidity = space.on_points(density / (m[S_SLOWNESS] * attenuation(frequency, m["s_loss"])))
    (ux_z, uz_z), (ux_x, uz_x) = space.gradient(u)
    xx = p_modulus * (ux_x + uz_z) - 2 * rigidity * uz_z
    zz = p_modulus * (ux_x + uz_z) - 2 * rigidity * ux_x
    xz = rigidity * (ux_z + uz_x)
    return space.divergence(jnp.array([[xz, zz], [xx, xz]])) + density * space.omega**2 * u


def elastic_operator(
    model: VelocityModel,
    *,
    density: Array | MaybeNone = None,
    qp: Array | MaybeNone = None,
    qs: Array | MaybeNone = None,
) -> Operator:
    """The P-SV operator for a 2-D model with Vs. Its unknowns are the squared slownesses of P and of S.

    Each keyword is a number or an array on the model's grid. `density` is in kg/m^3, and by default Gardner's
    310 Vp^0.25. Without `qp` or `qs` that wave loses nothing. With it, its speed is that at 30 Hz.
    """
    if not isinstance(model, VelocityModel) or model.ndim != 2 or model.vs is None:
        raise InputError("P-SV waves need a 2-D VelocityModel with vs; give both speeds on one grid.")
    if model.velocity_range[0] <= AIR:
        raise InputError("P-SV waves need rock at every node, under a flat top; fill the air with rock.")
    density = gardner(model.original.velocity) if density is None else density
    if not is_traced(density) and not np.all(np.asarray(density) >= 100):
        raise InputError("density is under 100 or not a number; give it in kg/m^3.")
    losses = {"p_loss": loss_of(qp, model.grid, "qp"), "s_loss": loss_of(qs, model.grid, "qs")}
    fields = {"density": density} | {name: 0.0 if loss is None else loss for name, loss in losses.items()}
    return Operator(p_sv, fields, unknowns=(P_SLOWNESS, S_SLOWNESS), elements=True, solid=True)
