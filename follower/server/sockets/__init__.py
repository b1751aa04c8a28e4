"""Non-blocking sockets, and the poller that watches them."""
