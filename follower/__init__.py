"""Answering clients: dispatch, cached reads, forwarding, following the change stream."""
