"""Calibration drift and market shifts."""
