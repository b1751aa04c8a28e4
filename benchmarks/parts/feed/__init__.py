"""The change feed: its delay, its cost to writers, and how fast a reader catches up."""
