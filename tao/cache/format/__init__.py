"""How one cache entry is laid out in bytes."""
