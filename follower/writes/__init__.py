"""Forwarding writes to their leaders."""
