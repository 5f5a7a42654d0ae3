"""The report's page: its markup, its style and its scripts, which start in main.js."""
