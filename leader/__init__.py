"""The role of one node in each shard: it commits writes, reads the database, and publishes changes."""
