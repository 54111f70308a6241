"""`volfeed doctor`: a first contact with each source, step by step."""
