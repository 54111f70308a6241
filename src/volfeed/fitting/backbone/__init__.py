"""Level 1 of the fit: one robust regression for the carry and the smiles of all expiries."""
