"""Connecting to a database, checking its settings and schema, and running work on it."""
