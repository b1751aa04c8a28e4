"""Fixtures for every test. CONTRIBUTING.md says which to choose."""

import asyncio
import gc
import inspect
import itertools
import os
import shutil
import sys
import tempfile
from contextlib import ExitStack, closing

import pytest
from hypothesis import HealthCheck, settings

from tests.support import Child, MySQLServer, NodeProcess
from tests.support.databases import DatabaseHost
from tests.support.forking import ForkServers
from tests.support.mysql import describe_server, find_server
from tests.support.rows import Rows

pytest.register_assert_rewrite("tests.model")

MYSQL_IMAGE = "mysql:8.4.3"
NO_MYSQL = "no MySQL"
MEMORY_FOLDER = "/dev/shm"
MEMORY_FOLDER_BYTES = 4 << 30


def _keep_temporary_files_in_memory():
    """A busy disk can take seconds over an fsync, which outlasts leases. No test crashes the machine."""
    if "TMPDIR" not in os.environ and os.access(MEMORY_FOLDER, os.W_OK):
        found = os.statvfs(MEMORY_FOLDER)
        if found.f_bavail * found.f_frsize >= MEMORY_FOLDER_BYTES and not found.f_flag & os.ST_NOEXEC:
            os.environ["TMPDIR"] = tempfile.tempdir = MEMORY_FOLDER


_keep_temporary_files_in_memory()
# Without bytecode, each worker of each run would compile tao and rewrite every test's assertions again.
sys.dont_write_bytecode = False
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
# A collection stops the nodes and clients in this process, and a full one outlasts some tests' timeouts.
# So garbage is collected between tests, and during one only if it makes very much.
gc.set_threshold(200_000, 10, 10**9)
TESTS_PER_FULL_COLLECTION = 300
_finished_tests = itertools.count(1)

# Taken out of the environment, so that no test can reach the developer's own cluster.
TEST_DB = os.environ.get("TAO_TEST_DB")
for _name in [name for name in os.environ if name.upper().startswith("TAO_") and name != "TAO_TEST_DB"]:
    del os.environ[_name]
# Many tests edit rows behind the nodes' backs, and then expect the caches to differ.
NodeProcess.USUAL_SETTINGS["audit_per_s"] = 0
if sys.platform == "linux":  # The system libraries of macOS are not safe in a fork.
    NodeProcess.fork_servers = ForkServers()
# MySQL's log threads spin, which suits a machine with cores to spare.
MySQLServer.USUAL_OPTIONS.append("--loose-innodb-log-writer-threads=OFF")

settings.register_profile(
    "repeatable", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.register_profile(
    "explore", settings.get_profile("repeatable"), derandomize=False, max_examples=2000, print_blob=True
)
settings.load_profile("repeatable")


def _without_mysql(reason):
    if os.environ.get("CI"):
        pytest.fail(f"{NO_MYSQL}, which CI must have: {reason}", pytrace=False)
    pytest.skip(f"{NO_MYSQL}: {reason}")


def _start_container(stack):
    try:
        from testcontainers.community.mysql import MySqlContainer

        container = stack.enter_context(MySqlContainer(MYSQL_IMAGE, dialect="pymysql", username="root"))
    except Exception as error:  # The Docker client has no common base for its failures.
        _without_mysql(f"no TAO_TEST_DB, no mysqld or mariadbd, and Docker failed ({type(error).__name__})")
    return container.get_connection_url()


@pytest.fixture(scope="session")
def mysql_host():
    """The server that this session's MySQL databases share. Do not stop or freeze it."""
    with ExitStack() as stack:
        if TEST_DB:
            url = TEST_DB
        elif find_server():
            # No test kills or replicates this one.
            url = stack.enter_context(MySQLServer("--skip-log-bin", "--innodb-doublewrite=OFF")).url
        else:
            url = _start_container(stack)
        yield stack.enter_context(closing(DatabaseHost(url)))


@pytest.fixture
def mysql_url(mysql_host):
    """A new, empty MySQL database."""
    url = mysql_host.create_database()
    yield url
    mysql_host.drop_database(url)


@pytest.fixture
def sqlite_url(tmp_path):
    """A new, empty SQLite database."""
    return f"sqlite:///{tmp_path / 'tao.db'}"


@pytest.fixture(params=["sqlite", pytest.param("mysql", marks=pytest.mark.mysql)])
def db_url(request):
    """A new, empty database of each kind in turn."""
    return request.getfixturevalue(f"{request.param}_url")


def _private_servers():
    if not find_server():
        _without_mysql("this test starts its own server, and mysqld and mariadbd are missing")
    with ExitStack() as stack:
        yield lambda *options: stack.enter_context(MySQLServer(*options))


@pytest.fixture
def start_mysql():
    """Starts servers for this test alone, which it may kill and freeze: `start_mysql("--log-bin")`."""
    yield from _private_servers()


@pytest.fixture(scope="module")
def start_module_mysql():
    """The same, for the tests of one file."""
    yield from _private_servers()


def _init_cluster(url):
    from tao.catalog.setup import init_cluster  # Late, so that tests of pure logic need not load it.

    init_cluster(url)
    return url


@pytest.fixture
def cluster_url(db_url):
    """`db_url`, after `tao init`."""
    return _init_cluster(db_url)


@pytest.fixture
def rows(db_url):
    """Runs SQL on `db_url`: `rows("SELECT to_id FROM tao_edge")`."""
    with closing(Rows(db_url)) as opened:
        yield opened


@pytest.fixture
def start_node():
    """Starts nodes that end with the test: `start_node(cluster_url, cache_size=20_000)`.

    It waits for the node to lead its shard, unless told `leader=False`.
    """
    with ExitStack() as stack:

        def start(url, *, leader=True, **options):
            return stack.enter_context(closing(NodeProcess(url, **options))).start(leader=leader)

        yield start


@pytest.fixture
def terminal(start_node, monkeypatch, tmp_path):
    """Runs the docs' commands: `terminal({"db.internal": server}).run(example)`."""
    from tests.support.manual import Terminal

    return lambda hosts: Terminal(hosts, start_node, monkeypatch, tmp_path)


@pytest.fixture
def node(cluster_url, start_node):
    """A node for this test alone, on each kind of database in turn."""
    return start_node(cluster_url)


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """One node on SQLite for the whole session. Keep to your own lists: see `assoc_type`."""
    with NodeProcess(_init_cluster(f"sqlite:///{tmp_path_factory.mktemp('server') / 'tao.db'}")) as shared:
        yield shared


@pytest.fixture(scope="session")
def _new_cluster_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("template") / "tao.db"
    _init_cluster(f"sqlite:///{path}")
    return path


@pytest.fixture
def lab(_new_cluster_file, tmp_path):
    """Starts nodes inside this process, on SQLite, for an `async def` test: `await lab.node()`."""
    from tests.support.lab import Lab

    return Lab(f"sqlite:///{shutil.copy(_new_cluster_file, tmp_path / 'lab.db')}")


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    test, fixtures = pyfuncitem.obj, pyfuncitem.funcargs
    if not inspect.iscoroutinefunction(test) or "lab" not in fixtures:
        return None

    async def run():
        try:
            await test(**{name: fixtures[name] for name in inspect.signature(test).parameters})
        finally:
            await fixtures["lab"].close()

    asyncio.run(run())
    return True


_unused_types = itertools.count(1_000_000, 100)


@pytest.fixture
def assoc_type():
    """A type that no other test uses. The 99 after it are this test's too."""
    return next(_unused_types)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if {"mysql_host", "start_mysql", "start_module_mysql"} & set(getattr(item, "fixturenames", ())):
            item.add_marker(pytest.mark.mysql)


def pytest_collection_finish():
    gc.freeze()  # Collections need never walk the modules and the collected tests.


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol():
    result = yield
    gc.collect(generation=1 if next(_finished_tests) % TESTS_PER_FULL_COLLECTION else 2)
    return result


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.failed:
        for child in Child.unclosed:
            if tail := child.log_tail():
                report.sections.append((f"log of {child.name}", tail))
    return report


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """One more than there are cores, since many tests spend their time waiting for a lease or a timeout."""
    return (os.cpu_count() or 1) + 1


def pytest_report_header():
    binary = find_server()
    return f"database server: {describe_server(binary)}, {binary}" if binary else "database server: none"


def pytest_terminal_summary(terminalreporter):
    skipped = [
        report for report in terminalreporter.stats.get("skipped", []) if NO_MYSQL in str(report.longrepr)
    ]
    if skipped:
        terminalreporter.section("MySQL was not tested", yellow=True, bold=True)
        terminalreporter.line(
            f"{len(skipped)} tests that need MySQL were skipped. To run them, install MySQL or MariaDB."
            " Most also run with Docker, or with TAO_TEST_DB set to a server's URL."
        )
