"""Step 1: each expiry's forward and discount factor."""
