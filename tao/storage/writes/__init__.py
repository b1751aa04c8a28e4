"""The SQL that locks or checks the rows of a write transaction."""
