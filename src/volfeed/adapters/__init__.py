"""Where quotes come from: files, messages, data frames and the simulator."""
