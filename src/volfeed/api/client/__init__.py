"""Reading a running daemon, over HTTP or straight from its Redis."""
