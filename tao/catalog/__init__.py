"""The cluster's own records: slot map, leases, nodes and types."""
