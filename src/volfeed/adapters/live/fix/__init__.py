"""FIX 4.4 market data, as the initiator."""
