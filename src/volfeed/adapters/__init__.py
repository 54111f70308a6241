"""Where quotes come from: venues, files, messages and the simulator."""
