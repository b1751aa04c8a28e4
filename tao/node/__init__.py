"""One running node. It puts the follower and the leader together, and is the only importer of either."""
