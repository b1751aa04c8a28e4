"""A private tao server for an application's own tests. docs/clients.md has examples."""

from tao.testing.server import PrivateServer

__all__ = ["PrivateServer"]
