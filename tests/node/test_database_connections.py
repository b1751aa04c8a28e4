"""How many connections nodes hold to MySQL, and the warning before its limit."""

import asyncio
from contextlib import closing, suppress

import pytest
from sqlalchemy import make_url, text

from tao.admin.status.connections import ServerUse, judge_use
from tao.catalog.setup import init_cluster
from tao.storage.connections.database import Database, Onlooker
from tao.storage.connections.purposes import Purpose
from tests.support.commands import Commands
from tests.support.lab import until
from tests.support.rows import Rows


@pytest.fixture
def account(mysql_url):
    """A user of its own in a new cluster, whose sessions can be counted. Its limit is 20."""
    init_cluster(mysql_url)
    url = make_url(mysql_url)
    name = url.database[-30:]
    with closing(Rows(mysql_url)) as rows:
        rows(f"CREATE USER {name} IDENTIFIED BY 'secret' WITH MAX_USER_CONNECTIONS 20")
        rows(f"GRANT ALL ON {url.database}.* TO {name}")

        def sessions():
            return {each[0] for each in rows("SHOW PROCESSLIST") if each[1] == name}

        yield url.set(username=name, password="secret").render_as_string(hide_password=False), sessions
        rows(f"DROP USER {name}")


@pytest.mark.slow
async def test_a_follower_holds_one_connection_and_status_warns_of_what_a_leader_needs(
    lab, mysql_url, account
):
    url, sessions = account
    await lab.node(db=mysql_url, lease_s=3)
    follower = await lab.node(db=url, lease_s=3, audit_per_s=4)
    await follower.client.add_assoc(1, 2, 3)
    assert await follower.client.list_assoc(1, 2, 0, 9) == [3]
    await until(lambda: follower.audit.checked and len(sessions()) == 1, "all but one to be closed")
    checked = follower.audit.checked
    await until(lambda: follower.audit.checked > checked and len(sessions()) == 1, "another audit")
    assert [each.state for each in follower.follower.stats().databases] == ["up"]

    warnings = (await asyncio.to_thread(Commands("--db", url).json, "status"))["warnings"]
    [warning] = [each for each in warnings if "connections" in each]
    assert warning.startswith("on the server of db0, the account's max_user_connections is 20, with ")
    assert warning.endswith("busy nodes may need 25: raise it to 32 or more")


def test_an_onlookers_failed_read_leaves_no_transaction_for_the_nodes_next_statement(cluster_url, rows):
    def fail(connection):
        connection.execute(text("SELECT * FROM tao_shard")).all()
        raise KeyError

    with Database("db0", cluster_url) as database:
        onlooker = Onlooker(database)
        for number, work in enumerate([lambda _: None, fail], 5):
            with suppress(KeyError):
                onlooker.read(work)
            change = text(f"UPDATE tao_shard SET wanted_nodes = {number}")
            database.run(Purpose.STATEMENT, lambda connection, change=change: connection.execute(change))
            assert rows("SELECT wanted_nodes FROM tao_shard") == [(number,)]
        assert database.statements == 2


@pytest.mark.parametrize(
    ("use", "peak", "advice"),
    [
        (ServerUse(151, 20, 0, 20), 150, None),
        (ServerUse(151, 20, 0, 20), 160, 201),
        (ServerUse(151, 110, 0, 10), 60, 201),  # Another application has a hundred.
        (ServerUse(151, 124, 0, 120), 50, 156),
    ],
)
def test_the_warning_comes_before_the_limit(use, peak, advice):
    found = [each.partition("raise it to ")[2] for each in judge_use(use, peak)]
    assert found == ([f"{advice} or more"] if advice else [])
