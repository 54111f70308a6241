"""Settings, as strict data."""
