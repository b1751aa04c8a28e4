"""Non-blocking sockets, the poller that watches them, and the limits on connections."""
