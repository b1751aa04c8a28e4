"""What clients and nodes must agree on for a read to be atomic."""
