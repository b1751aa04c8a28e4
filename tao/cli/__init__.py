"""The `tao` command. The only part of `tao` that may import the follower and leader roles."""
