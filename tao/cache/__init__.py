"""A node's cache, and the queries that it can answer. No I/O happens here."""
