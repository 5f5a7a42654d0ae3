"""Velocity models, and surveys that were prepared from them."""
