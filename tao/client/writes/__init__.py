"""Requests that write, and what makes them take effect once however often they are sent."""
