"""What a read call asks, and how each answer is written. No I/O happens here."""
