"""Book in, calibration out: carry, surface, parametric models. Time is always an argument."""
