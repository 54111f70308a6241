"""What is told of a fitted or a tracked surface: its slices, its rejected quotes and its status."""
