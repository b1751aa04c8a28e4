"""Carrying out one round of a walk, on the cache's own entries and with no Python object for an edge.

A *step* reads one list or object for each of its *sources*, which are ids. The sources are in *groups*: one
for the main walk, and for a nested walk one for each row of its parent. A hop's *scan* merges the lists of
one group.
"""
