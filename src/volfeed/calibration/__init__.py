"""Book in, calibration out: filters, carry and fits. Time is always an argument."""
