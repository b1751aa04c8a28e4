"""Planning writes, and committing them in batches."""
