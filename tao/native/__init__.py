"""What the compiled modules stand on. Each is a `.py` file with a `.pxd` beside it that gives its C types."""
