"""A cache that outlives its process: the file, its blocks of entries, and confirming them."""
