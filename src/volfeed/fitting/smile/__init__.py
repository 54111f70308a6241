"""A mixture of lognormals for each expiry, inside bid-ask and free of arbitrage."""
