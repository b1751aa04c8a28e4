"""Answering reads: from the cache, by fills, or from a replica."""
