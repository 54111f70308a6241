"""Put-call parity and the other riskless trades, on executable prices."""
