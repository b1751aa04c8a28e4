"""Choosing a shard's leader through its lease row."""
