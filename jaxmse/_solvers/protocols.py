"""What a solver is, and what it returns."""

from typing import Any, NamedTuple, Protocol

from .._physics.helmholtz import Helmholtz
from .._types.pytree import Array


class Solution(NamedTuple):
    """A solve's value, its true relative residual, its iteration count and whether it met its tolerance."""

    value: Array
    residual: Array
    iterations: Array
    converged: Array


class HelmholtzSolver(Protocol):
    """An approximate inverse of the Helmholtz operator. It must be hashable, as a frozen dataclass is."""

    def factor(self, operator: Helmholtz) -> Any:
        """Do the work that all right-hand sides share, and return it as a pytree."""

    def solve(self, factors: Any, sources: Array) -> Array:
        """Solve `operator.compact(u) = sources`, with the right-hand sides along a last axis."""
