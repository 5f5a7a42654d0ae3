"""Second-order total generalized variation."""

import jax.numpy as jnp

from .._types.pytree import Array, pytree
from .protocols import norm, require_weights, shrink
from .total_variation import differences


@pytree
class TotalGeneralizedVariation:
    """weight * min over slopes w of sum(|grad x - w|) + length * sum(|symmetric grad w|).

    Unlike total variation it keeps ramps as well as edges. `length` is in nodes. `prox` and calling act on
    the stack of both terms.
    """

    weight: Array | float = 1.0
    length: Array | float = 4.0

    def __post_init__(self) -> None:
        require_weights(weight=self.weight, length=self.length)

    def extra_fields(self, ndim: int) -> int:
        """The number of auxiliary fields: one slope for each axis."""
        return ndim

    def transform(self, x: Array, slopes: Array) -> Array:
        """The gradient of x less the `slopes`, and then the slopes' symmetric gradient, on the first axis."""
        bends = jnp.stack([differences(slope) for slope in slopes])
        symmetric = (bends + bends.swapaxes(0, 1)) / 2
        return jnp.concatenate([differences(x) - slopes, symmetric.reshape(-1, *x.shape)])

    def __call__(self, x: Array) -> Array:
        ndim = x.ndim - 1
        return self.weight * jnp.sum(norm(x[:ndim], 0) + self.length * norm(x[ndim:], 0))

    def prox(self, x: Array, step: Array) -> Array:
        """Shorten each of the two parts of `transform`'s output, node by node."""
        edges, bends, threshold = x[: x.ndim - 1], x[x.ndim - 1 :], step * self.weight
        return jnp.concatenate(
            [shrink(edges, norm(edges, 0), threshold), shrink(bends, norm(bends, 0), threshold * self.length)]
        )
