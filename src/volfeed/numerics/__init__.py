"""Numerical tools that know nothing of options."""
