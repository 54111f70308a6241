"""Korea Investment & Securities: KOSPI200 options, the future and the index."""
