"""The volatility surface, its document, and all that can be asked of it without a fit."""
