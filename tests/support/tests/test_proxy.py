"""Each fault of the proxy does what it says, to a real MySQL connection."""

from concurrent.futures import ThreadPoolExecutor
from time import monotonic

import pymysql
import pytest
from sqlalchemy import make_url

from tests.support import wait_until
from tests.support.proxy import Proxy


@pytest.fixture
def proxy(start_mysql):
    server = start_mysql()
    url = server.create_database()
    table = f"{make_url(url).database}.tao_edge"
    server.execute(f"CREATE TABLE {table} (n INT)")
    with Proxy.to_database(url) as proxy:
        proxy.rows = lambda: [n for (n,) in server.execute(f"SELECT n FROM {table} ORDER BY n")]
        yield proxy


def insert(proxy, number, timeout=20):
    database = make_url(proxy.url).database
    options = {"user": "root", "database": database, "read_timeout": timeout, "ssl_disabled": True}
    with pymysql.connect(host="127.0.0.1", port=proxy.port, **options) as connection:
        connection.commit()  # Of nothing, so it springs no trap.
        connection.query(f"INSERT INTO tao_edge VALUES ({number})")
        connection.commit()


def test_each_fault_happens_and_heals(proxy):
    lost = proxy.drop_commit_reply()
    with pytest.raises(pymysql.OperationalError):
        insert(proxy, 1)
    assert lost.succeeded()
    assert proxy.rows() == [1]

    held = proxy.hold_commit()
    with pytest.raises(pymysql.OperationalError, match="timed out"):
        insert(proxy, 2, timeout=1)
    assert (held.sprung, proxy.rows()) == (True, [1])
    held.release()
    assert held.succeeded()
    assert proxy.rows() == [1, 2]

    proxy.cut()
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(insert, proxy, 3)
        wait_until(lambda: proxy.stalled)
        assert not waiting.done()
        proxy.heal()
        waiting.result()

    proxy.refuse()
    with pytest.raises(pymysql.OperationalError):
        insert(proxy, 4)
    proxy.heal()

    proxy.delay(0.02)
    began = monotonic()
    insert(proxy, 5)
    assert monotonic() - began > 6 * 0.02
    assert proxy.rows() == [1, 2, 3, 5]
