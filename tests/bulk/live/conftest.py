from contextlib import closing
from types import SimpleNamespace

import pytest

from tao import Client
from tests.support.commands import Commands
from tests.support.rows import Rows


@pytest.fixture(autouse=True)
def _own_state_folder(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))


def application(url, server, assoc_type):
    flags = ("--from-db", url, "--table", "follows", "--type", assoc_type, "--server", server.address)
    with closing(Rows(url)) as sql, Client(server.address) as graph:
        yield SimpleNamespace(
            url=url,
            sql=sql,
            graph=graph,
            type=assoc_type,
            tao=Commands(*flags),
            edges=lambda: {(each.from_id, each.to_id): each.time for each in graph.scan_assocs(assoc_type)},
        )


@pytest.fixture
def app(db_url, server, assoc_type):
    """An application's database of each kind in turn, and commands that name its table `follows`."""
    yield from application(db_url, server, assoc_type)


@pytest.fixture
def mysql_app(mysql_url, server, assoc_type):
    yield from application(mysql_url, server, assoc_type)


@pytest.fixture
def sqlite_app(sqlite_url, server, assoc_type):
    yield from application(sqlite_url, server, assoc_type)
