"""Fixtures for pytest, which loads this in every project. So it has no hooks, options or autouse fixtures."""

from collections.abc import Iterator

import pytest

import tao
from tao.testing.server import PrivateServer


@pytest.fixture
def tao_server() -> Iterator[PrivateServer]:
    """An empty tao server for this test alone."""
    with PrivateServer() as server:
        yield server


@pytest.fixture
def tao_client(tao_server: PrivateServer) -> "Iterator[tao.Client]":
    """A client of `tao_server`."""
    with tao_server.client() as client:
        yield client
