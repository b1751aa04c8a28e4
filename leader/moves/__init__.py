"""Moving this shard's slots to another shard, or to another database."""
