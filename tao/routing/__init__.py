"""Reaching the leader of a slot, in this process or another."""
