"""Stations: their places, instruments and responses."""
