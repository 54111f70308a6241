"""Mathematics on arrays. Prices here are undiscounted and in units of the forward."""
