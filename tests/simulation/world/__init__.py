"""What a process sees of its machine: the clock, threads, an event loop and the network."""
