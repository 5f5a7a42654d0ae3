"""The objective, and the events that lower it. Nothing here knows of grids or files."""
