"""Calibrate: what all events share. The terms of the stations, the velocity, and the typical errors."""
