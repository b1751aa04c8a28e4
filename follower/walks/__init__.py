"""Walks and shortest paths.

`walking` and `paths` decide what to read, and do no I/O. They are generators of *rounds*: lists of steps that
do not depend on each other. `rounds` carries out one round, on this node and on other shards. `calls` drives
the two for one call, and `replies` writes the rows.
"""
