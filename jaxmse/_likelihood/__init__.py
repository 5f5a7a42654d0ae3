"""The score of a catalogue, the fit of one event to what the others leave, and its covariance."""
