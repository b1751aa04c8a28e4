"""Which shard a node joins, and which shards may be given slots."""

from tao.admin.placement.warnings import warnings_for

__all__ = ["warnings_for"]
