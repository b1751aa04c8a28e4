"""Printing the figures, and writing them into the docs."""
