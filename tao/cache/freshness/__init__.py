"""What a node knows of each slot beyond its entries: its last check, and its recent transactions."""
