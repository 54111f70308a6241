"""Live notes: the closes that decide their lives, and the process that values them."""
