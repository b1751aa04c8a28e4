"""How long the largest legal requests hold a node's event loop."""
