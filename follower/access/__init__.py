"""Tokens, permissions and rates."""
