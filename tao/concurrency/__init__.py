"""Tasks, threads, signals and batching for the event loop."""
