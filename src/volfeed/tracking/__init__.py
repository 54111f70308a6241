"""Carrying the surface from one update to the next, and finding what must be solved again."""
