"""`watch`: a source of windows for the stages of `locate`, and a catalogue that grows."""
