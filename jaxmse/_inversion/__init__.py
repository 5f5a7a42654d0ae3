"""The stages over one window of a record, with their settings and their state."""
