"""The report's page: its markup, its style and its script."""
