"""Checks of adjoints, gradients, proximity operators and the model terms."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._admm.quadratic import autodiff_terms, model_terms
from .._physics.acoustic.helmholtz import Helmholtz
from .._regularizers.adapter import checked_regularizer
from .._solvers.compiling import jit
from .._types.errors import InputError
from .._types.pytree import Array, MaybeNone


@dataclass(frozen=True)
class Check:
    """A check's relative error and its tolerance. It is true if it passed, so `assert` works on it."""

    name: str
    error: float
    tolerance: float

    @property
    def passed(self) -> bool:
        return self.error <= self.tolerance

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        verdict = "passed" if self else "FAILED"
        return f"{self.name} {verdict}: error {self.error:.2g}, tolerance {self.tolerance:.2g}"


@dataclass(frozen=True, repr=False)
class TaylorCheck(Check):
    """Taylor remainders against step length. `slope` is 2 for a right gradient and 1 for a wrong one."""

    steps: np.ndarray
    without_gradient: np.ndarray
    with_gradient: np.ndarray
    slope: float

    def __repr__(self) -> str:
        return f"{self.name} {'passed' if self else 'FAILED'}: slope {self.slope:.2f}, where 2 is right"

    def plot(self, *, ax: Any = None) -> Any:
        """The remainders on logarithmic axes."""
        from .._plots.curves import plot_taylor

        return plot_taylor(self, ax=ax)


def _random(like: Array, random: np.random.Generator) -> Array:
    values = random.standard_normal(np.shape(like))
    return jnp.asarray(
        values + 1j * random.standard_normal(np.shape(like)) if jnp.iscomplexobj(like) else values
    )


def _tolerance(values: Array, given: float | None) -> float:
    return given if given is not None else 1e-10 if jnp.finfo(values.dtype).bits == 64 else 1e-3


def check_adjoint(
    forward: Callable[[Array], Array],
    adjoint: Callable[[Array], Array],
    like: Array,
    *,
    tolerance: float | None = None,
    seed: int = 0,
) -> Check:
    """Test <y, forward(x)> = <adjoint(y), x> for random vectors, x having the shape and type of `like`.

    >>> matrix = jnp.array([[1.0, 2.0], [0.0, 1.0]])
    >>> check_adjoint(lambda x: matrix @ x, lambda y: matrix.T @ y, jnp.zeros(2)).passed
    True
    >>> check_adjoint(lambda x: matrix @ x, lambda y: matrix @ y, jnp.zeros(2)).passed
    False
    """
    random, pairs = np.random.default_rng(seed), []
    for _ in range(3):
        x = _random(like, random)
        image = forward(x)
        y = _random(image, random)
        pair = np.array([np.vdot(y, image), np.vdot(adjoint(y), x)])
        pairs.append(pair if jnp.iscomplexobj(like) else pair.real)
    left, right = np.transpose(pairs)
    return Check(
        "Adjoint test",
        float(np.linalg.norm(left - right) / np.linalg.norm(pairs)),
        _tolerance(image, tolerance),
    )


def check_gradient(
    function: Callable[[Any], Array],
    x: Any,
    *,
    gradient: Any = None,
    direction: Any = None,
    step: float = 1e-2,
    seed: int = 0,
) -> TaylorCheck:
    """The Taylor test of a real function of an array or a pytree.

    `gradient` defaults to `jax.grad(function)(x)`, and follows JAX's convention for complex arguments.
    `direction` defaults to a random one as large as x. The step is halved until rounding takes over, and
    the slope is read from the last steps before that. Use float64.

    >>> check_gradient(lambda x: jnp.sum(x**3), jnp.array([1.0, 2.0]), step=0.1).passed
    True
    """
    random = np.random.default_rng(seed)
    x = jax.tree.map(jnp.asarray, x)
    if direction is None:
        direction = jax.tree.map(lambda leaf: _random(leaf, random) * (jnp.abs(leaf).mean() or 1), x)
    gradient = jax.grad(function)(x) if gradient is None else gradient
    rate = sum(
        float(jnp.sum(a * b).real) for a, b in zip(jax.tree.leaves(gradient), jax.tree.leaves(direction))
    )
    value, steps = function(x), step * 0.5 ** np.arange(12)
    moved = [
        jax.tree.map(lambda leaf, move, length=length: leaf + length * move, x, direction)
        for length in steps.tolist()
    ]
    changes = np.array([float(function(point)) for point in moved]) - float(value)
    remainders = np.abs(changes - steps * rate)
    rounding = (1e4 if jnp.finfo(jnp.asarray(value).dtype).bits == 64 else 30) * jnp.finfo(
        jnp.asarray(value).dtype
    ).eps
    clean = np.flatnonzero(np.cumprod(remainders > rounding * max(abs(float(value)), abs(changes[0]))))[-4:]
    if len(clean) > 1:
        slope = float(np.polyfit(np.log(steps[clean]), np.log(remainders[clean]), 1)[0])
    else:
        # No remainder above rounding: the gradient is exact, provided that the step changed anything.
        slope = 2.0 if remainders[0] < 1e-3 * abs(changes[0]) else np.nan
    return TaylorCheck(
        "Taylor test", float(np.maximum(2 - slope, 0)), 0.2, steps, np.abs(changes), remainders, slope
    )


def check_prox(
    regularizer: Any,
    x: Array | MaybeNone = None,
    *,
    penalty: Callable[[Array], Array] | None = None,
    step: float = 0.7,
    tolerance: float = 1e-4,
    seed: int = 0,
) -> Check:
    """Search for a point that beats `prox(x, step)` on step * R(y) + |y - x|^2 / 2.

    R is `penalty`, or else the regularizer called as a function. x defaults to complex values from 0.03 to
    30 in size, or to a real image gradient for a regularizer with a `transform`.

    >>> import jaxmse
    >>> check_prox(jaxmse.Berhu()).passed
    True
    """
    penalty = penalty or regularizer
    if not callable(penalty):
        raise InputError("the check needs the penalty's value; define __call__(x), or give penalty=.")
    random, prox = np.random.default_rng(seed), checked_regularizer(regularizer)
    if x is None and hasattr(regularizer, "transform"):
        extra = (
            [_random(np.zeros((regularizer.extra_fields(2), 3, 3)), random)]
            if hasattr(regularizer, "extra_fields")
            else []
        )
        x = regularizer.transform(_random(np.zeros((3, 3)), random), *extra)
    x = jnp.asarray(np.geomspace(0.03, 30, 24) * np.exp(2j * np.pi * random.random(24)) if x is None else x)
    found = prox.prox(x, step)

    def objective(y: Array) -> Array:
        return step * penalty(y) + jnp.sum(jnp.abs(y - x) ** 2) / 2

    given, answer = np.asarray(x), np.asarray(found)
    units = np.eye(x.size).reshape(-1, *x.shape)[random.permutation(x.size)[:64]]
    scattered = [_random(x, random) for _ in range(8)]
    directions = np.concatenate([[given, answer, given - answer, *scattered], units * given, units * answer])
    lengths = np.concatenate([np.geomspace(1e-3, 1, 16), -np.geomspace(1e-3, 1, 16)])
    trials = answer + np.multiply.outer(lengths, directions).reshape(-1, *x.shape)
    try:
        values = jit(jax.vmap(objective))(trials)
    except jax.errors.JAXTypeError:  # The penalty is written in NumPy.
        values = np.array([objective(trial) for trial in trials])
    gain = objective(found) - values.min()
    return Check("Prox test", float(jnp.maximum(gain, 0) / (objective(found) + step)), tolerance)


def check_model_terms(
    operator: Any,
    wavefield: Array,
    source: Array,
    *,
    terms: Callable[..., Any] = model_terms,
    tolerance: float | None = None,
    seed: int = 0,
) -> Check:
    """Compare formulas for H_k and g_k with autodiff's products of m -> A(m) u, absorbing layers included.

    `terms(operator, wavefield, source)` gives both on the mesh: H as its diagonal, or as a function that
    multiplies by it. By default they are the acoustic formulas. The operator is one from `helmholtz`,
    `admm.Operator.at` or `admm.System.operator`.
    """
    if terms is model_terms and not isinstance(operator, Helmholtz):
        raise InputError("this operator's own terms come from autodiff; give formulas to compare, as terms=.")
    probe = _random(operator.model, np.random.default_rng(seed))
    multiply, linear = autodiff_terms(operator, jnp.asarray(wavefield), source)
    hessian, analytic = terms(operator, wavefield, source)
    pairs = (hessian(probe) if callable(hessian) else hessian * probe, multiply(probe)), (analytic, linear)
    errors = [jnp.abs(given - right).max() / jnp.abs(right).max() for given, right in pairs]
    return Check("H and g against autodiff", float(np.max(errors)), _tolerance(linear, tolerance))
