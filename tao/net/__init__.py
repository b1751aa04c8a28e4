"""Network addresses and TLS contexts."""
