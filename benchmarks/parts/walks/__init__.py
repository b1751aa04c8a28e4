"""Walks, against Redis and against MySQL's joins."""
