"""The two terms of the score, J of the waveforms and O of the onsets, and how a source is fitted by each."""
