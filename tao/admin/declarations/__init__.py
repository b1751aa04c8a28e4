"""Declarations that change what leaders do with every write, and so take effect in phases."""
