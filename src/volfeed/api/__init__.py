"""The Python library: what `volfeed` itself exports."""
