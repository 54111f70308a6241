"""The vocabulary: quotes, structures, contract specs, the book and time."""
