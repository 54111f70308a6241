"""Option prices under each model. Unless stated, undiscounted and in units of the forward."""
