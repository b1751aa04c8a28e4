"""The leader's side of the change feed: adding to its streams, and reading them."""
