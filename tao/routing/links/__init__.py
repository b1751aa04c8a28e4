"""Connections to other nodes: opening one, and choosing a node of another shard for a read."""
