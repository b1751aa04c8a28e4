"""Queueing operations, committing them in batches, and the log of their outcomes."""
