"""Proposals, the moves that they feed, and the probability of what is found."""
