"""Making a few vectors orthonormal, without boosting what they hardly span."""

import numpy as np

# Directions this much weaker than the strongest are not boosted further.
FLOOR = 1e-3


def inverse_root(gram: np.ndarray) -> np.ndarray:
    """The floored inverse square root of a real symmetric matrix, or of a batch of them."""
    values, vectors = np.linalg.eigh(gram)
    floor = np.maximum(FLOOR * values[..., -1:], 1e-12 * values.max() or 1)
    return (vectors / np.sqrt(np.maximum(values, floor))[..., None, :]) @ vectors.mT
