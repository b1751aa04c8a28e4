"""The table of calls, and their handlers."""
