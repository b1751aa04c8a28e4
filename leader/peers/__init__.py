"""Handlers for the calls that other nodes make on a leader."""
