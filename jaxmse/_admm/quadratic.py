"""H_k and g_k: the wave equation's misfit as a quadratic in the model, with the wavefields held."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.fft import dct

from .._physics.acoustic.helmholtz import Helmholtz, trailing
from .._physics.acoustic.mesh import along
from .._solvers.cg import safe_divide, unit_scale
from .._solvers.compiling import full_precision, jit
from .._solvers.dense import largest_eigenvalue
from .._types.iterate import P_SLOWNESS, S_SLOWNESS, Fields, Iterate
from .._types.pytree import Array
from .state import membership
from .system import System
from .weights import model_weights


def autodiff_terms(operator: Any, wavefield: Array, source: Array) -> tuple[Callable[[Array], Array], Array]:
    """The product with H = Re J^H J as a function, and g, where J is the derivative of m -> A(m) u."""
    model = jnp.asarray(operator.model)
    applied, push = jax.linearize(lambda values: operator.stencil.at(values)(wavefield), model)
    pull = jax.linear_transpose(push, model)
    return lambda change: pull(jnp.conj(push(change)))[0], pull(jnp.conj(source - applied + push(model)))[0]


def model_terms(operator: Helmholtz, wavefield: Array, source: Array) -> tuple[Any, Array]:
    """One frequency's share of the diagonal of H_k, and of g_k, on the mesh.

    With `source` = Phi s - v / lambda, |A(m) u - source|^2 / 2 is m'Hm / 2 - g'm and a constant. For an
    operator of your own both come from autodiff, with A linearised about its model. Its H need not be
    diagonal, and is given as a function that multiplies by it.
    """
    if not isinstance(operator, Helmholtz):
        return autodiff_terms(operator, wavefield, source)
    slope = trailing(jnp.asarray(operator.slope), wavefield) * wavefield
    laplacian = operator(wavefield) - slope * trailing(operator.squared_slowness, wavefield)
    return jnp.abs(slope) ** 2, (jnp.conj(slope) * (source - laplacian)).real


def _diagonal_and_gradient(
    operator: Any, unit: Array, wavefields: Array, sources: Array, weights: Array
) -> Any:
    """Summed over the windows with their `weights`, like the operator's model.

    The diagonal is |J unit|^2 / unit^2 at each node, for each unknown. That is H itself where A takes no
    derivative of m, and otherwise its curvature along smooth changes.
    """
    if isinstance(operator, Helmholtz):
        hessian, linear = model_terms(operator, wavefields, sources)
        return hessian @ weights, (hessian * operator.model[..., None] - linear) @ weights
    applied, push = jax.linearize(lambda values: operator.stencil.at(values)(wavefields), operator.model)
    gradient = jax.linear_transpose(push, operator.model)(jnp.conj(applied - sources) * weights)[0]
    units = unit.reshape(-1, *operator.mesh.shape)

    def curvature(is_own: Array) -> Array:
        change = push((is_own[:, None, None] * units).reshape(unit.shape))
        return ((change.real**2 + change.imag**2) @ weights).reshape(*operator.mesh.shape, -1).sum(axis=-1)

    return (jax.lax.map(curvature, jnp.eye(len(units))) / units / units).reshape(unit.shape), gradient


@jit
def _quadratic(
    system: System,
    model: Array,
    wavefields: Fields,
    source: Fields,
    multiplier: Fields,
    gram: Array,
    weights: Array,
) -> tuple[Array, Array]:
    wavefields, source, multiplier = map(system.by_band, (wavefields, source, multiplier))
    size = unit_scale(jnp.stack([jnp.abs(part).max() for part in wavefields]))
    penalties, unit = largest_eigenvalue(gram), system.unit

    @jax.checkpoint
    def terms(model: Array, unit: Array, frequency: tuple[Any, Array, Array, Array, Array]) -> Array:
        stencil, wavefields, source, multiplier, weights = frequency
        fields = wavefields / size, (source - multiplier) / size
        return jnp.stack(_diagonal_and_gradient(stencil.at(model), unit, *fields, weights))

    summed = jnp.zeros((2, *model.shape), model.dtype)
    for band, *fields in zip(system.bands, wavefields, source, multiplier):
        on_mesh = (system.on_mesh(values, band.mesh) for values in (model, unit))
        each = jax.lax.map(partial(terms, *on_mesh), (band.stencils, *fields, weights[band.rows]))
        shares = safe_divide(penalties[band.rows], penalties.max())
        summed += system.on_grid(jnp.tensordot(shares, each, 1), band.mesh)
    hessian, gradient = summed[0] * unit * unit, summed[1] * unit
    average = jnp.mean if system.is_acoustic else jnp.median
    typical = jnp.stack([jnp.full_like(one, average(one)) for one in system.by_unknown(hessian)])
    hessian, gradient = (
        jnp.asarray(safe_divide(term, typical.reshape(model.shape))) for term in (hessian, gradient)
    )
    # Where A takes derivatives of m, H is thousands of times larger at a source or a free surface than in
    # the waves. That would hold the model still there, and bend it round them.
    return hessian if system.is_acoustic else jnp.minimum(hessian, 1), gradient


@full_precision
def _smoothed(values: Array, nodes: Array | float) -> Array:
    """Solve (1 - nodes^2 d^2/dx^2) smooth = values along each axis in turn, with free ends."""
    for axis, size in enumerate(values.shape):
        # Cosines are the eigenvectors of the second difference.
        cosines = dct(np.eye(size, dtype=values.dtype), axis=0, norm="ortho")
        roughness = (2 * np.sin(np.pi * np.arange(size, dtype=values.dtype) / (2 * size))) ** 2
        values = along(cosines.T / (1 + nodes**2 * roughness) @ cosines, values, axis)
    return values


def descent(system: System, hessian: Array, gradient: Array) -> Array:
    """The step -H^-1 gradient, for a damped diagonal of H, like the model.

    An operator may take derivatives of m, so that H also resists changes that are rougher than its waves.
    Its gradient is therefore smoothed over one radian of the shortest wave that each unknown governs.
    """
    if system.is_acoustic:
        return -gradient / hessian
    starts = dict(zip(system.unknowns, system.by_unknown(system.start)))
    nodes: dict[str, Array | float] = dict.fromkeys(
        starts, system.wavelength / (2 * np.pi * system.grid.spacing)
    )
    if {P_SLOWNESS, S_SLOWNESS} <= starts.keys():
        nodes[P_SLOWNESS] *= jnp.sqrt(starts[S_SLOWNESS].max() / starts[P_SLOWNESS].max())
    smooth = [_smoothed(*one) for one in zip(system.by_unknown(gradient), nodes.values())]
    return -jnp.stack(smooth).reshape(gradient.shape) / hessian


def quadratic(system: System, state: Iterate) -> tuple[Array, Array]:
    """The diagonal of H_k and the gradient H_k m - g_k, for m over its unit, and a typical H_k of one.

    Both are sums over the frequencies and the windows. Each frequency's lambda is the largest eigenvalue of
    its G G^H, so that it counts as its data do, times the weight of those.
    """
    fields = state.wavefields, state.source, state.wave_multiplier
    weights = model_weights(system, membership(system, state))
    return _quadratic(system, state.model, *fields, state.gram, weights)
