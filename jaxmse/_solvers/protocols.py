"""What a solver returns."""

from typing import NamedTuple

from .._types.pytree import Array


class Solution(NamedTuple):
    """A solve's value, its true relative residual, its iteration count and whether it met its tolerance."""

    value: Array
    residual: Array
    iterations: Array | int
    converged: Array
