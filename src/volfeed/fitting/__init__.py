"""From quotes to a surface: the carry, the smile of each expiry, and the term structure."""
