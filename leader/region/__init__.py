"""A remote region: its leaders relay the primary region's, and fill from local replicas."""
