"""The term structure at the money: its clock, its events, and where it leads."""
