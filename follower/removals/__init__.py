"""Calls that read a list to find what to remove: clearing and purging."""
