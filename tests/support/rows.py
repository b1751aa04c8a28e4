"""A database's rows, read and edited behind the nodes' backs."""

import pymysql
from sqlalchemy import make_url, text

from tao.storage.connections.engines import Purpose, make_engine
from tao.storage.connections.urls import parse_url


class Rows:
    def __init__(self, url):
        self._engine = make_engine(parse_url(url), Purpose.STATEMENT)

    def __call__(self, statement, **values):
        """`rows("SELECT to_id FROM tao_edge WHERE from_id = :id", id=7)`, committed at once."""
        with self._engine.connect() as connection:
            result = connection.execute(text(statement), values)
            return result.all() if result.returns_rows else result.rowcount

    def close(self):
        self._engine.dispose()


def connect(url):
    """A MySQL connection whose transaction stays open, and so can hold locks."""
    parts = make_url(url)
    login = {"user": parts.username, "password": parts.password or "", "database": parts.database}
    return pymysql.connect(host=parts.host, port=parts.port, ssl_disabled=True, **login)
