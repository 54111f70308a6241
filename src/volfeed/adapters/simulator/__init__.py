"""A made-up option market with planted faults, for the demo and for tests."""
