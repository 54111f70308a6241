"""The filter: what is decided about each quote before any fit."""
