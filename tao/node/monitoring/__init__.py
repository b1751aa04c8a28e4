"""What a node shows of itself: logs, and pages over HTTP."""
