"""Serving the change feed to clients, for the whole cluster."""
