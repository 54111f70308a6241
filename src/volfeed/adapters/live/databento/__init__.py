"""OPRA and CME, live from Databento's gateway."""
