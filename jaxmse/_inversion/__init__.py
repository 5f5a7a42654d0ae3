"""Algorithm 1, one file a step, and the Green functions that it works on."""
