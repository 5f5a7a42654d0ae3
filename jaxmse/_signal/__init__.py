"""From traces to tiles, noise and envelopes. Nothing here knows of the earth."""
