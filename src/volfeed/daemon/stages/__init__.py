"""What each stage does with one underlying's entries."""
