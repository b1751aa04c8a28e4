"""What the cache holds of a list or an object, and how fills and changes revise that."""
