"""Penalties on the source and on the model, one a file."""
