"""Judges transactions and atomic reads: their history, and what they leave in the databases."""
