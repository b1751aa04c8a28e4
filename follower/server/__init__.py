"""The Thrift server: connections, their limits, and the order of each one's calls."""
