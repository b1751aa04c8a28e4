"""Answering misses from a database or a replica."""
