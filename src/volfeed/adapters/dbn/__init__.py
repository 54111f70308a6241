"""Databento's binary encoding, DBN, as its gateway streams it and as its files hold it."""
