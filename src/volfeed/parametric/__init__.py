"""Heston and the other models, by local steps and by annealing."""
