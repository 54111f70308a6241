"""Running the adapters: from each configured source to the `raw` streams."""
