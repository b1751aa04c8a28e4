"""What a node remembers, and what that implies. No I/O happens here."""
