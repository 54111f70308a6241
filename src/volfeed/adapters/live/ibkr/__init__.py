"""Interactive Brokers, through a running TWS or gateway."""
