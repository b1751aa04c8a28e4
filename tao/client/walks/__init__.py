"""What a caller gives for a walk, and gets back. Nothing here does I/O."""
