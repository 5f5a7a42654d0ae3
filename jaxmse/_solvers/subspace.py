"""Symmetric systems that differ only in their right-hand side and in the weight of one term."""

from collections.abc import Callable

import numpy as np

Product = Callable[[np.ndarray], np.ndarray]


class Subspace:
    """Solves (fixed + weight * scaled) x = b in the span of every direction that it has tried.

    For one system its iterates are those of conjugate gradients. No product is made twice, so each further
    system starts where the last one ended.
    """

    def __init__(self, fixed: Product, scaled: Product, size: int) -> None:
        self._products = fixed, scaled
        self._basis, self._images = np.zeros((0, size)), np.zeros((2, 0, size))

    def solve(self, target: np.ndarray, weight: float, steps: int) -> np.ndarray:
        """The solution after at most `steps` more products with each term."""
        for step in range(steps + 1):
            images = self._images[0] + weight * self._images[1]
            shares = np.linalg.solve(self._basis @ images.T, self._basis @ target)
            direction = target - shares @ images
            direction -= (self._basis @ direction) @ self._basis
            length = np.linalg.norm(direction)
            if step == steps or length <= 1e-6 * np.linalg.norm(target):
                break
            self._basis = np.vstack([self._basis, direction / length])
            added = np.stack([product(self._basis[-1]) for product in self._products])
            self._images = np.concatenate([self._images, added[:, None]], axis=1)
        return shares @ self._basis
