"""Keeping the two directions of a type with an inverse in agreement."""
