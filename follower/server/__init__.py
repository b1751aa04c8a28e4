"""The port: sockets, the order of each connection's calls, and bounds on connections."""
