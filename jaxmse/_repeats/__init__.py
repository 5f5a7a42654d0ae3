"""Repeating events: where no model predicts the waveforms, groups of similar events supply them."""
