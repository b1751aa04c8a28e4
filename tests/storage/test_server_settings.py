"""No default of the server changes an answer: tao overrides it, or refuses the server by name."""

import random

import pytest

import tao as sdk
from tao import Client, ObjectAction, ObjectWrite
from tao.model.limits import MIB, Limits
from tao.model.slots import slot_of
from tao.storage.connections.database import Database
from tao.storage.connections.mysql_session import Server, needed_packet_bytes
from tao.storage.connections.purposes import Purpose
from tests.support import run_tao, wait_until
from tests.support.commands import Commands
from tests.support.manual import create_account
from tests.support.server_settings import AWKWARD, defaults

# Each byte of it takes two in SQL, however it is written.
LARGEST = {"blob": b"'" * (Limits().max_object_data - 16)}


@pytest.fixture(scope="module")
def mysql(start_module_mysql):
    return start_module_mysql("--log-bin=binlog")


@pytest.fixture(scope="module")
def account_url(mysql):
    return create_account(mysql)


def tables_in(mysql, url):
    return mysql.execute("SHOW TABLES FROM " + url.rpartition("/")[2])


def session_of(url, purpose):
    with Database("db0", url) as database:
        return database.run(purpose, lambda db: dict(db.exec_driver_sql("SHOW SESSION VARIABLES").all()))


@pytest.mark.parametrize("purpose", Purpose)
def test_a_session_is_the_same_under_awkward_defaults(mysql, account_url, purpose):
    url = account_url.removesuffix("tao") + "information_schema"
    usual = session_of(url, purpose)
    with defaults(mysql, **AWKWARD):
        awkward = session_of(url, purpose)
    of_the_moment = {"timestamp", "pseudo_thread_id", "statement_id", "rand_seed1", "rand_seed2"}
    not_relied_on = {
        *("auto_increment_increment", "auto_increment_offset", "binlog_format", "binlog_row_image"),
        *("character_set_server", "collation_server", "div_precision_increment", "group_concat_max_len"),
        *("init_connect", "max_allowed_packet"),
        *("sql_require_primary_key", "sql_generate_invisible_primary_key"),
    }
    differing = {name for name in usual if usual[name] != awkward[name]}
    assert "init_connect" in differing and differing <= of_the_moment | not_relied_on


@pytest.mark.slow
def test_the_commands_work_under_awkward_defaults(mysql, account_url, start_node):
    mysql.execute("GRANT SELECT, INSERT, UPDATE, DELETE, CREATE, ALTER, INDEX ON tao2.* TO tao")
    tao = Commands("--db", account_url)
    fields = {"text": "a\\b'c\"d%s\U0001f600", "blob": bytes(range(256))}
    with defaults(mysql, **AWKWARD):
        tao("init")
        node = start_node(account_url)
        with Client(node.address, timeout_s=30) as client:
            for id_ in range(1, 6):
                client.add_assoc(1, id_, 100)
                client.add_assoc(1, id_, 101)
                client.put_object(id_, 1, LARGEST if id_ < 4 else fields)
            tao("db add db1", account_url + "2")
            tao(f"db move --to db1 --slots {slot_of(1)},{slot_of(4)} --yes")
            tao("type set 1 --name follows --inverse 2")
            tao("db promoted db1")
            wait_until(node.leads, "the fences to be raised again")
            for id_ in range(1, 6):
                assert client.list_assoc(1, id_, 0, 10, strong=True) == [101, 100]
                assert client.get_object(id_, strong=True).fields == (LARGEST if id_ < 4 else fields)
            assert client.get_assoc_count(2, 100, strong=True) == 5
        tao("check")
        assert tao("migrate").count("already at") == 2
    assert mysql.execute("SELECT COUNT(*) FROM tao2.tao_edge") == [(4,)]
    engines = "SELECT DISTINCT engine FROM information_schema.tables WHERE table_schema IN ('tao', 'tao2')"
    assert mysql.execute(engines) == [("InnoDB",)]


@pytest.fixture(scope="module")
def cluster(mysql):
    url = mysql.create_database()
    Commands("--db", url)("init")
    return url


@pytest.mark.parametrize(("name", "value"), [("binlog_format", "STATEMENT"), ("max_allowed_packet", MIB)])
def test_a_server_on_which_writes_would_fail_is_refused(mysql, cluster, sqlite_url, name, value):
    empty = mysql.create_database()
    on_sqlite = Commands("--db", sqlite_url)
    on_sqlite("init")
    on_sqlite("db add db1", mysql.create_database())
    with defaults(mysql, **{name: value}):
        assert f"db0, {name} is {value}" in Commands("--db", empty).error("init")
        assert f"db0, {name} is {value}" in Commands("--db", empty + "_absent").error("init")
        assert f"db2, {name} is {value}" in on_sqlite.error("db add db2", empty)
        for url, database in ((cluster, "db0"), (sqlite_url, "db1")):
            problem = f"{database}, {name} is {value}"
            done = run_tao("serve", "--db", url, "--listen", "127.0.0.1:0", check=False, timeout=30)
            assert done.returncode == 1 and problem in done.stderr
            assert any(problem in warning for warning in Commands("--db", url).json("status")["warnings"])
    assert tables_in(mysql, empty) == []


@pytest.mark.parametrize(
    ("name", "value"), [("innodb_default_row_format", "compact"), ("enforce_storage_engine", "Aria")]
)
def test_a_server_on_which_the_tables_cannot_be_made_is_refused(mysql, cluster, name, value):
    if not mysql.execute("SHOW VARIABLES LIKE %s", (name,)):
        pytest.skip(f"this server has no {name}")
    empty = mysql.create_database()
    with defaults(mysql, **{name: value}):
        assert f"{name} is {value}" in Commands("--db", empty).error("init")
        assert f"{name} is {value}" in Commands("--db", cluster).error("db add db1", empty)
        assert Commands("--db", cluster)("init") == "The cluster exists already."
    assert tables_in(mysql, empty) == []


@pytest.mark.parametrize(("page_bytes", "refused"), [(4096, True), (8192, False)])
def test_pages_too_small_for_the_longest_key_are_refused(page_bytes, refused):
    """A server's page size is fixed when its data folder is made."""
    server = Server([("max_allowed_packet", str(64 * MIB)), ("innodb_page_size", str(page_bytes))])
    assert any("innodb_page_size" in problem for problem in server.schema_problems()) == refused


def test_the_packet_must_grow_with_the_largest_object(mysql, cluster, start_node, monkeypatch):
    size = 5 * MIB
    needed = needed_packet_bytes(Limits(max_object_data=size))
    monkeypatch.setenv("TAO_MAX_OBJECT_DATA", str(size))
    with defaults(mysql, max_allowed_packet=needed - 1024):
        assert f"set it to {needed} or more" in Commands("--db", cluster).error("init")
    with defaults(mysql, max_allowed_packet=needed):
        node = start_node(cluster, max_object_data=size, request_timeout_s=30)
        with Client(node.address, timeout_s=30) as client:
            client.put_object(1, 1, {"blob": b"'" * (size - 16)})
            assert len(client.get_object(1, strong=True).fields["blob"]) == size - 16
        node.terminate()


def test_a_packet_limit_lowered_under_a_node_fails_only_the_write_that_is_too_large(
    mysql, cluster, start_node
):
    node = start_node(cluster)
    writes = [
        ObjectWrite(ObjectAction.PUT, id=id_, object_type=1, fields={"blob": sdk.Value(blob=blob)})
        for id_, blob in [(11, b"small"), (12, random.Random(0).randbytes(MIB - 16)), (13, b"small")]
    ]
    with defaults(mysql, max_allowed_packet=MIB), Client(node.address) as client:
        mysql.host.end_sessions(cluster)  # A connection keeps the limit that it began with.
        results = client.write_batch((), writes).objects
        assert [result.applied for result in results] == [True, False, True]
        assert results[1].error.code == sdk.ErrorCode.INVALID_ARGUMENT
        assert f"max_allowed_packet ({MIB})" in results[1].error.message
    node.terminate()
