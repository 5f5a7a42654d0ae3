"""The public operator protocol, and the way from it to equations on meshes."""

import dataclasses
from collections.abc import Mapping
from dataclasses import KW_ONLY, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._solvers.compiling import jit
from ..._types.errors import InputError, checked_range, positive
from ..._types.iterate import P_SLOWNESS, S_SLOWNESS
from ..._types.model import VelocityModel
from ..._types.pytree import Array, assign, complex_type, is_traced, known, pytree, real_type, static
from ..._types.recording import ACOUSTIC
from ..acoustic.mesh import Mesh, averaged, design_mesh
from ..acoustic.points import receiver_response
from ..elastic.wavenumber import STRESS
from .elements import design_elements
from .equation import Apply, Equation, Form, WaveOperator

# Nodes to the shortest wavelength: the mean of spectral elements, and what a second-order stencil needs.
ELEMENT_POINTS, STENCIL_POINTS = 5.0, 14.0


@pytree
class Operator:
    """A 2-D wave operator of your own, for `admm.pose` and `locate`. docs/extending.md has examples.

    apply: a JAX function `apply(m, u, space)` that returns A(m) u, linear in u. `m` has arrays (z, x) on the
        mesh, by name: the `fields`, and the model's "squared_slowness" and, if it has Vs,
        "squared_s_slowness". `u` is (z, x), or (component, z, x). `space` has `omega`, `spacing` and
        `stretch`, and on elements `gradient`, `divergence` and `on_points`.
    fields: further properties by name, each a number or an array on the model's grid. They may be traced.
    unknowns: the names that the model step updates. `bounds` may give any of them a least and greatest value.
    components: of u. A source acts on all of them, and a receiver records their mean.
    elements: whether the mesh is of spectral elements. `apply` must then take derivatives only as the
        `divergence` of something that depends on a `gradient`. Otherwise the nodes are even, u is zero
        beyond them, and `apply` is any stencil.
    solid: whether u is the motion along x and z. Sources are then moment tensors, receivers have directions,
        and a free surface bears no traction. It needs `elements`.
    """

    apply: Apply = static()
    fields: Mapping[str, Array] = field(default_factory=dict)
    _: KW_ONLY
    unknowns: tuple[str, ...] = static(default=(P_SLOWNESS,))
    bounds: Mapping[str, Any] = field(default_factory=dict)
    components: int = static(default=1)
    elements: bool = static(default=False)
    solid: bool = static(default=False)

    def __post_init__(self) -> None:
        unknowns = (self.unknowns,) if isinstance(self.unknowns, str) else tuple(self.unknowns)
        if not callable(self.apply):
            raise InputError(f"apply is {self.apply!r}; give a function of (m, u, space).")
        if self.solid and not self.elements:
            raise InputError("a solid's free surface and sources need elements; give elements=True too.")
        if not unknowns or not self.bounds.keys() <= set(unknowns):
            raise InputError("give one unknown or more, and bounds only for those.")
        if self.fields.keys() & {P_SLOWNESS, S_SLOWNESS}:
            raise InputError("the squared slownesses come from the model; give the field another name.")
        bounds = {name: checked_range(pair, name, "its unit") for name, pair in self.bounds.items()}
        components = 2 if self.solid else int(positive(self.components, "components"))
        assign(self, fields=dict(self.fields), unknowns=unknowns, bounds=bounds, components=components)

    @property
    def points_per_wavelength(self) -> float:
        """The nodes that its mesh needs to the shortest wavelength."""
        return ELEMENT_POINTS if self.elements else STENCIL_POINTS

    @property
    def source_unit(self) -> float:
        """What a signature of one stands for. A solid's stresses are in GPa, and so its moments in GN m."""
        return STRESS if self.solid else 1.0

    def response(self, frequencies: Array, component: str) -> Array:
        """What turns the sampled field into a recorded component. A solid's field is the motion itself."""
        if component not in (("all", "vertical") if self.solid else ACOUSTIC):
            raise InputError(
                f"the operator cannot record the component {component!r}; a solid needs 'all' or 'vertical', "
                "and any other operator 'pressure' or 'vertical'."
            )
        return receiver_response(2 * np.pi * frequencies, "pressure" if self.solid else component)

    def slowest_waves(self, model: VelocityModel) -> VelocityModel:
        """The model whose velocity sets the meshes: that of S waves in a solid that has one."""
        self.fields_in(model)
        built = model.original
        return (
            dataclasses.replace(built, velocity=built.vs, vs=None)
            if self.solid and built.vs is not None
            else built
        )

    def fields_in(self, model: VelocityModel) -> dict[str, Array]:
        """Every field on a model's grid, by name."""
        if model.ndim != 2:
            raise InputError("an operator of your own, and P-SV waves, need a 2-D model; give a section.")
        speeds = {P_SLOWNESS: model.velocity, S_SLOWNESS: model.vs}
        fields = {name: speed**-2.0 for name, speed in speeds.items() if speed is not None}
        for name, values in self.fields.items():
            xp = jnp if is_traced(values) else np
            is_number = xp.asarray(values).dtype.kind in "fiub" and (xp is jnp or np.isfinite(values).all())
            if not is_number or np.shape(values) not in ((), model.grid.shape):
                raise InputError(
                    f"the field {name} must be real and finite: one number, or an array with the model's "
                    f"shape, {model.grid.shape}."
                )
            fields[name] = xp.broadcast_to(values, model.grid.shape)
        if missing := [name for name in self.unknowns if name not in fields]:
            raise InputError(f"the unknown {missing[0]} is none of {', '.join(fields)}; add it, or Vs.")
        return {name: values.astype(real_type()) for name, values in fields.items()}

    def start_in(self, model: VelocityModel) -> Array:
        """The unknowns on a model's grid, along a first axis if there are several."""
        fields = self.fields_in(model)
        values = [fields[name] for name in self.unknowns]
        return values[0] if len(values) == 1 else (jnp if is_traced(values) else np).stack(values)

    def mesh_for(self, model: VelocityModel, spacing: float) -> Mesh:
        """The mesh that this operator works on for a model, with nodes about `spacing` metres apart."""
        return design_elements(model, spacing) if self.elements else design_mesh(model, spacing)

    def equations(self, model: VelocityModel, mesh: Mesh, frequencies: np.ndarray) -> Equation:
        """The equation on a mesh at some frequencies in Hz, stacked."""
        fields = {name: averaged(values, model.grid, mesh) for name, values in self.fields_in(model).items()}
        form = Form(self.apply, self.unknowns, self.components, self.solid, mesh, model.velocity_range[1])
        form = dataclasses.replace(form, reach=_checked_reach(form, fields, float(frequencies[-1])))
        held = {
            name: (jnp if is_traced(values) else np).broadcast_to(values, (len(frequencies), *mesh.shape))
            for name, values in fields.items()
            if name not in self.unknowns
        }
        return Equation((2 * np.pi * frequencies).astype(real_type()), held, form)

    def at(self, model: VelocityModel, frequency: float, *, spacing: float | None = None) -> WaveOperator:
        """A(m) at a frequency in Hz, as `helmholtz` gives the acoustic one.

        `solve_helmholtz`, `assimilate`, `model_terms` and `check_model_terms` take it. The mesh has the
        model's spacing, or another.
        """
        mesh = self.mesh_for(model, model.spacing if spacing is None else positive(spacing, "spacing"))
        stacked = self.equations(model, mesh, np.array([positive(frequency, "frequency")]))
        equation = jax.tree.map(lambda rows: jnp.asarray(rows[0]), stacked)
        return equation.at(jnp.asarray(averaged(self.start_in(model), model.grid, mesh)))


def _checked_reach(form: Form, fields: dict[str, Array], frequency: float) -> int:
    """How many nodes away an impulse is felt. It raises unless the function is a local, linear operator."""
    random, shape = np.random.default_rng(0), form.mesh.shape
    trial = {}
    for name, values in fields.items():
        # A field that is zero here may not stay so.
        values = np.ones(shape) if (given := known(values)) is None else given
        trial[name] = np.where(values == 0, 1e-3, values) * random.uniform(0.99, 1.01, shape)
    centre, impulse = np.array(shape) // 2, np.zeros((form.components, *shape), complex_type())
    impulse[:, *centre] = random.uniform(1, 2, form.components)

    def product(field: Array) -> Array:
        equation = Equation(jnp.asarray(2 * np.pi * frequency), {**trial}, form)
        given = field if form.components > 1 else field[0]
        result = form.apply(jax.tree.map(jnp.asarray, trial), given, equation.at(None).space)
        if jnp.shape(result) != given.shape:
            raise InputError(f"the operator gives the shape {jnp.shape(result)} for a field {given.shape}.")
        return result.reshape(field.shape)

    with jax.core.eval_context():
        once, turned = np.asarray(jit(jax.vmap(product))(np.stack([impulse, 2j * impulse])))
    if not np.abs(turned - 2j * once).max() < 1e-3 * np.abs(once).max():
        raise InputError("the operator is zero, not finite or not linear in u; leave sources out of it.")
    reach = max(int(np.abs(np.argwhere(once.any(axis=0)) - centre).max()), 1)
    return 1 if form.has_elements else reach
