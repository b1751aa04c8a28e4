"""The state of a cluster, for `tao status` and the status page."""

from tao.admin.status.description import describe

__all__ = ["describe"]
