"""Prices from given parameters or from a surface: options, structures and notes."""
