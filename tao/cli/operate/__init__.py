"""Commands that inspect or change a cluster."""
