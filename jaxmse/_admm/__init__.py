"""The paper's Algorithm 1. It knows nothing of tiles, scores or catalogues."""
