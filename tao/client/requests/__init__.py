"""What a client sends, to which node, and when it retries. No I/O happens here."""
