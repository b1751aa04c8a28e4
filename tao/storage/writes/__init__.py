"""The rows of a write transaction, and the SQL that locks, checks and writes them."""
