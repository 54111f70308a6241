"""Adapters for live feeds. Each runs one connection, and raises when it is lost."""
