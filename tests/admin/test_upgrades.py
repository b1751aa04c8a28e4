"""What `tao migrate` and a starting node say about old schemas and old nodes."""

import socket
from contextlib import closing

import pytest

from tao.catalog.setup import init_cluster
from tao.model.errors import SetupError
from tests.compatibility.builds import Build
from tests.compatibility.releases import unpack
from tests.support.commands import Commands
from tests.support.rows import Rows

FIRST_RELEASE = "2a3f971557dcf71c27631d6d9f4e030c41b872e0"
SECOND_RELEASE = "2c98ba62699a4584947ac0ca1d7e0b7b0ae718bd"
BACK_TO_0003 = "UPDATE tao_schema_version SET version_num = '0003'"


async def test_a_node_needs_the_schema_in_every_database(lab, tao, second_url):
    await tao("db add db1", second_url)
    with closing(Rows(second_url)) as second:
        for rows, name in [(lab.rows, "lab.db"), (second, "second.db")]:
            rows(BACK_TO_0003)
            with pytest.raises(SetupError, match=rf"{name} is at schema 0003, not 0004: run `tao migrate`$"):
                await tao.node()
            assert not init_cluster(lab.url, migrate=True)  # As `tao dev` does.
    await tao.node()


async def test_a_database_can_be_migrated_by_its_own_url(tao, second_url):
    await tao("db add db1", second_url)
    with closing(Rows(second_url)) as rows:
        rows(BACK_TO_0003)
    assert "migrated to schema 0004" in Commands("--db", second_url)("migrate")


async def test_the_lease_tells_the_release_of_a_leader_that_does_not_answer(lab, tao):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        lab.rows(f"INSERT INTO tao_node VALUES ('{address}', 's0', 'h', NULL, NULL, {2**62}, NULL, NULL)")
        assert f"node {address} does not answer" in (await tao.run("migrate")).err
        lease = "UPDATE tao_shard SET holder = :holder, address = :address"
        lab.rows(lease, holder="a" * 32, address=address)
        assert f"node {address} is two releases old" in (await tao.run("migrate")).err
        lab.rows(lease, holder="a" * 32 + ":3000", address=address)
        assert (await tao.run("migrate")).err == ""


@pytest.mark.slow
def test_migrate_warns_only_of_a_node_that_is_two_releases_old(sqlite_url):
    tao = Commands("--db", sqlite_url)
    with (
        closing(Build("the first release", unpack(FIRST_RELEASE))) as first,
        closing(Build("the second release", unpack(SECOND_RELEASE))) as second,
    ):
        first.tao("init", db=sqlite_url)
        with second.serve(sqlite_url):
            with first.serve(sqlite_url) as old:
                done = tao.run("migrate")
            [warning] = done.err.splitlines()
            assert done.status == 0 and warning.startswith(f"Warning: node {old.address} is two releases old")
            tao("migrate")
