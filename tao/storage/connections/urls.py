"""Database URLs: reading them, and showing them without their passwords."""

import inspect
import os

import pymysql
from sqlalchemy import URL, make_url
from sqlalchemy.exc import ArgumentError

from tao.model.errors import SetupError
from tao.storage.connections.mysql_tls import without_tls_options

_PASSWORD_VARIABLE = "password_env"
_EXAMPLE = "such as mysql://user:password@host/tao or sqlite:///tao.db"


def parse_url(text: str) -> URL:
    """`?password_env=NAME` takes the password from that environment variable."""
    url = _parse(text)
    variable = url.query.get(_PASSWORD_VARIABLE)
    if variable is None:
        return url
    password = os.environ.get(str(variable))
    if password is None:
        raise SetupError(f"the password of {show_url(url)} is to come from {variable}, which is not set")
    return url.difference_update_query([_PASSWORD_VARIABLE]).set(password=password)


def show_url(url: URL | str) -> str:
    # Options are left out, since they can hold passwords too.
    parsed = _parse(url) if isinstance(url, str) else url
    return parsed.set(drivername=parsed.get_backend_name(), query={}).render_as_string(hide_password=True)


def portable_url(text: str) -> str:
    """For the catalog: it means the same to a process in any folder."""
    url = _parse(text)
    return (
        url.set(database=os.path.abspath(url.database or "")).render_as_string() if is_sqlite(url) else text
    )


def host_and_port(text: str) -> tuple[str | None, int | None]:
    url = _parse(text)
    return url.host, url.port


def is_sqlite(url: URL) -> bool:
    return url.get_backend_name() == "sqlite"


def _parse(text: str) -> URL:
    try:
        url = make_url(text)
    except (ArgumentError, ValueError):
        raise SetupError(f"the database URL cannot be read: write one {_EXAMPLE}") from None
    if is_sqlite(url):
        if url.database in (None, "", ":memory:"):
            raise SetupError("a SQLite URL must name a file, such as sqlite:///tao.db")
        return url.set(drivername="sqlite")
    if url.get_backend_name() not in ("mysql", "mariadb"):
        raise SetupError(f"{url.get_backend_name()} is not supported: write a URL {_EXAMPLE}")
    if "@" in (url.host or "") + (url.database or ""):  # What was taken for the host is part of the password.
        raise SetupError("the database URL cannot be read: write an @ in its password as %40")
    if not url.database:
        raise SetupError(f"the database URL names no database: write one {_EXAMPLE}")
    url = url.set(drivername="mysql+pymysql")
    _check_options(without_tls_options(url).difference_update_query([_PASSWORD_VARIABLE]))
    return url


def _check_options(url: URL) -> None:
    try:
        options = url.get_dialect()().create_connect_args(url)[1]
    except (TypeError, ValueError):
        raise SetupError("the database URL has an option whose value cannot be read") from None
    if unknown := options.keys() - inspect.signature(pymysql.Connection).parameters.keys():
        raise SetupError(f"the database URL has an option that PyMySQL does not know: {min(unknown)}")
