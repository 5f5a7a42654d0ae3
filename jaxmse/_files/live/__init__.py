"""Data that go on arriving: from a growing folder, a SeedLink server or an FDSN service."""
