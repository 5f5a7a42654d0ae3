"""The paper's Algorithm 1, a file a line, as pure JAX functions of one state. `loop.py` joins them.

It knows nothing of tiles, scores or catalogues.
"""
