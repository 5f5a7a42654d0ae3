"""Data types: grid, velocity model, recording and events."""
