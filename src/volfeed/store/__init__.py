"""What volfeed keeps in Redis, and how it is written and read."""
