"""A non-convex source penalty."""

import jax.numpy as jnp

from .._types.pytree import Array, pytree
from .protocols import require_weights, shrink


@pytree
class MinimaxConcave:
    """R(x) = weight * sum(s - s^2 / (2 knee)), with s = min(|x|, knee).

    It starts as L1 and flattens, so that values beyond the knee are not shrunk. The prox is a firm
    threshold, which becomes a hard one once step * weight reaches the knee.
    """

    weight: Array | float = 1.0
    knee: Array | float = 3.0

    def __post_init__(self) -> None:
        require_weights(weight=self.weight, knee=self.knee)

    def __call__(self, x: Array) -> Array:
        size = jnp.minimum(jnp.abs(x), self.knee)
        return self.weight * jnp.sum(size - size**2 / (2 * self.knee))

    def prox(self, x: Array, step: Array) -> Array:
        """Firm thresholding: small values vanish, and those beyond the knee stay as they are."""
        size, threshold = jnp.abs(x), step * self.weight
        firm = threshold < self.knee
        stretched = shrink(x, size, threshold) / jnp.where(firm, 1 - threshold / self.knee, 1)
        kept = size > jnp.where(firm, self.knee, jnp.sqrt(threshold * self.knee))
        return jnp.where(kept, x, jnp.where(firm, stretched, 0))
