"""Public option quotes of crypto venues: one skeleton, and a short file for each venue."""
