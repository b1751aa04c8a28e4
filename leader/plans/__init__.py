"""Working out what a batch of operations does to its rows. No I/O happens here."""
