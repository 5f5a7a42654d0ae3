"""How a source point is heard at each channel. Nothing here knows of events or noise."""
