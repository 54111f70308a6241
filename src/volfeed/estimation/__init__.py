"""Estimates of volatility from daily closes."""
