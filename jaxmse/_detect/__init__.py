"""Detect: proposers of the places and times that deserve a closer look. They judge nothing."""
