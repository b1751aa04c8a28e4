"""The SQL that copies and compares whole slots."""
