"""Owning a shard: lease, fences, write batches, fills, publishing."""
