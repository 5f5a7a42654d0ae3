"""Recordings: traces from any format, on one clock."""
