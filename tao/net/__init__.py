"""Network addresses, looking them up and connecting to them, and TLS contexts."""
