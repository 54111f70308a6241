"""Each expiry's forward and discount factor."""
