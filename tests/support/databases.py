"""Empty databases on a MySQL server, whoever runs it."""

import uuid
from contextlib import suppress

from sqlalchemy import create_engine, make_url
from sqlalchemy.exc import DBAPIError


class DatabaseHost:
    def __init__(self, url, socket=None):
        self.url = make_url(url).set(drivername="mysql+pymysql")
        arguments = {"read_timeout": 60}
        if socket:
            arguments |= {"unix_socket": str(socket), "ssl_disabled": True}
        self._engine = create_engine(
            self.url, isolation_level="AUTOCOMMIT", pool_pre_ping=True, connect_args=arguments
        )

    def execute(self, statement, arguments=None):
        with self._engine.connect() as connection:
            result = connection.exec_driver_sql(statement, arguments)
            return result.all() if result.returns_rows else []

    def create_database(self):
        name = f"tao_test_{uuid.uuid4().hex[:16]}"
        self.execute(f"CREATE DATABASE {name}")
        return self.url.set(database=name).render_as_string(hide_password=False)

    def drop_database(self, url):
        self.end_sessions(url)  # A transaction that a test left open would block the drop.
        self.execute(f"DROP DATABASE IF EXISTS {make_url(url).database}")

    def end_sessions(self, url):
        name = make_url(url).database
        for (session,) in self.execute(
            "SELECT id FROM information_schema.processlist WHERE db = %s", (name,)
        ):
            with suppress(DBAPIError):
                self.execute(f"KILL {session}")

    def close(self):
        self._engine.dispose()
