"""Refusing a server whose settings or schema tao can neither override nor work with."""

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor

from sqlalchemy import Connection

from tao.model.errors import SetupError, TaoError
from tao.model.limits import Limits
from tao.storage.connections.database import Database, DatabaseUnavailable
from tao.storage.connections.mysql_session import READ_VARIABLES, UNKNOWN_DATABASE, Server
from tao.storage.connections.purposes import Purpose
from tao.storage.connections.revisions import require_migrated
from tao.storage.connections.urls import is_sqlite


def require_suitable(database: Database, limits: Limits) -> None:
    refuse(_problems(database, lambda server: server.problems(limits)))


def require_suitable_for_tables(database: Database) -> None:
    refuse(_problems(database, Server.schema_problems))


def server_problems(catalog: Database, urls: Mapping[str, str | None], limits: Limits) -> list[str]:
    """Of these databases of a layout. One that is out of reach has none: a node must start without it."""

    def problems(database: Database) -> list[str]:
        found = _problems(database, lambda server: server.problems(limits))
        try:
            require_migrated(database)
        except SetupError as error:
            found.append(str(error))
        return found

    def ask(name: str) -> list[str]:
        try:
            if (url := urls[name]) is None:
                return problems(catalog)
            with Database(name, url) as database:
                return problems(database)
        except (TaoError, SetupError):
            return []

    with ThreadPoolExecutor(32) as threads:
        return [problem for problems in threads.map(ask, urls) for problem in problems]


def refuse(problems: list[str]) -> None:
    if problems:
        raise SetupError("; ".join(problems))


def _problems(database: Database, find: Callable[[Server], Iterable[str]]) -> list[str]:
    if is_sqlite(database.url):
        return []
    try:
        server = database.run(Purpose.STATEMENT, _read_server)
    except DatabaseUnavailable as error:
        if error.error_number != UNKNOWN_DATABASE:
            raise
        always_there = database.url.set(database="information_schema")
        with Database(database.name, always_there.render_as_string(hide_password=False)) as other:
            server = other.run(Purpose.STATEMENT, _read_server)
    return [f"on the server of database {database.name}, {problem}" for problem in find(server)]


def _read_server(connection: Connection) -> Server:
    return Server(connection.exec_driver_sql(READ_VARIABLES))
