"""What a script's failure says of its outcome, on MySQL's connections on the event loop."""

import asyncio
from contextlib import closing

import pytest

from tao.model.errors import OutcomeUnknown
from tao.storage.connections.database import Database, DatabaseUnavailable, Rejected
from tao.storage.connections.pool import Connections
from tao.storage.connections.purposes import Purpose
from tao.storage.statements.steps import LONG_WORK, Last
from tests.follower.server.serving import on_both_loops
from tests.support.proxy import Proxy


@pytest.fixture
def table(mysql_url):
    """A function that takes the rows out of a table of one key."""
    with Database("db0", mysql_url) as database:
        database.run(
            Purpose.ADMIN, lambda db: db.exec_driver_sql("CREATE TABLE tao_edge (n INT PRIMARY KEY)")
        )

        def take(db):
            numbers = db.exec_driver_sql("SELECT n FROM tao_edge ORDER BY n").scalars().all()
            db.exec_driver_sql("DELETE FROM tao_edge")
            return numbers

        yield lambda: database.write(take)


@pytest.fixture
def proxy(mysql_url):
    with Proxy.to_database(mysql_url) as proxy:
        yield proxy


def inserting(*numbers):
    def script(_dialect):
        [[(thread,)]] = yield ["SELECT CONNECTION_ID()"]
        yield LONG_WORK
        yield Last(f"INSERT INTO tao_edge VALUES ({number})" for number in numbers)
        return thread

    return script


@pytest.mark.parametrize("options", ["", "?ssl_mode=preferred", "?bind_address=127.0.0.1"])
@on_both_loops
async def test_a_refused_statement_commits_nothing_and_keeps_its_connection(mysql_url, table, options):
    with (
        Database("db0", mysql_url + options) as database,
        closing(Connections(database, Purpose.COMMIT, 1)) as writers,
    ):
        thread = await writers.run(inserting(1))
        with pytest.raises(Rejected, match="Duplicate"):
            await writers.run(inserting(2, 1, 3))
        assert await writers.run(inserting(4)) == thread
    assert table() == [1, 4]


@on_both_loops
async def test_a_connection_lost_before_the_commit_is_replaced_and_one_lost_after_is_unknown(proxy, table):
    with (
        Database("db0", proxy.url) as database,
        closing(Connections(database, Purpose.COMMIT, 1)) as writers,
    ):
        thread = await writers.run(inserting(1))
        proxy.refuse()
        proxy.heal()
        assert await writers.run(inserting(2)) != thread

        lost = proxy.drop_commit_reply()
        with pytest.raises(OutcomeUnknown, match="did not confirm"):
            await writers.run(inserting(3, 4))
        assert lost.succeeded()

        proxy.refuse()
        with pytest.raises(DatabaseUnavailable):
            await writers.run(inserting(5))
        proxy.heal()
    assert table() == [1, 2, 3, 4]


@on_both_loops
async def test_an_error_that_could_be_a_proxys_leaves_a_commit_unknown(mysql_url, table):
    def script(_dialect):
        yield Last(["SIGNAL SQLSTATE 'HY000' SET MYSQL_ERRNO = 1053"])

    with (
        Database("db0", mysql_url) as database,
        closing(Connections(database, Purpose.COMMIT, 1)) as writers,
        pytest.raises(OutcomeUnknown),
    ):
        await writers.run(script)


@on_both_loops
async def test_a_cancellation_at_any_step_of_connecting_ends_the_task(mysql_url, table):
    async def for_ever(writers):
        await writers.run(inserting())
        await asyncio.Future()

    with Database("db0", mysql_url) as database:
        dialect = database.dialect()
        database.dialect = lambda: dialect
        for turns in range(40):
            with closing(Connections(database, Purpose.COMMIT, 1)) as writers:
                running = asyncio.create_task(for_ever(writers))
                for _ in range(turns):
                    await asyncio.sleep(0)
                running.cancel()
                await asyncio.wait([running])
    assert running.cancelled()


@on_both_loops
async def test_a_script_that_crashes_or_is_cancelled_commits_nothing(mysql_url, table):
    def crashing(_dialect):
        yield Last(["INSERT INTO tao_edge VALUES (1)"])
        raise ZeroDivisionError

    def slow(_dialect):
        yield ["INSERT INTO tao_edge VALUES (2)"]
        inserted.set()
        yield ["SELECT SLEEP(0.2)"]

    inserted = asyncio.Event()
    with Database("db0", mysql_url) as database, closing(Connections(database, Purpose.COMMIT, 1)) as writers:
        with pytest.raises(ZeroDivisionError):
            await writers.run(crashing)
        running = asyncio.create_task(writers.run(slow))
        await inserted.wait()
        running.cancel()
        await writers.run(inserting(3))
    assert table() == [3]
