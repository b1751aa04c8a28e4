"""The SQL of the change feed's tables."""
