"""Calls that read a list to find what to remove: pops, clearing and purging."""
