"""Locate: from proposals to sources, by moves that stand only if they lower the score."""
