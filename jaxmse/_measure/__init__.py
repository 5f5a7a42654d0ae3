"""Measure: the probability, errors, size, mechanism and arrivals of sources, however they were found."""
