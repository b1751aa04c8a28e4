"""How a file's table is laid out, worked out from its first lines."""
