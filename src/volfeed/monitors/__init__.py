"""Alerts, worked out from the book and the calibration on the quotes' own clock."""
