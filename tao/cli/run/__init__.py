"""Commands that set up a cluster or start nodes."""
