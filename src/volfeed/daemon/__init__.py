"""What runs: the processes, the sources and the stages."""
