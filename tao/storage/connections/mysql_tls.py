"""Logging in to MySQL safely. A URL's TLS options are named as those of the `mysql` command."""

import logging
import ssl
from typing import Any

from pymysql import MySQLError, OperationalError
from sqlalchemy import URL, Engine, event

from tao.model.errors import SetupError
from tao.net.keep_alive import keep_alive
from tao.net.tls import digest_of_files, present, trusting
from tao.storage.connections.mysql_session import explain_login

log = logging.getLogger(__name__)

_OPTIONS = ("ssl_mode", "ssl_ca", "ssl_cert", "ssl_key")
_MODES = ("disabled", "preferred", "required", "verify_ca", "verify_identity")
_LOOPBACK = ("127.0.0.1", "::1", "localhost")
TLS_FAILED = 2026
_METHOD_REFUSED = 2059
# The contexts, by mode and file names. Each comes with the digest of its files.
_contexts: dict[tuple[str | None, ...], tuple[bytes, ssl.SSLContext]] = {}


def without_tls_options(url: URL) -> URL:
    return url.difference_update_query(_OPTIONS)


def tls_mode(url: URL) -> str:
    """The driver's own options are refused: it takes "false" for true, and some pairs drop the CA."""
    for option, value in url.query.items():
        if option.startswith("ssl") and (option not in _OPTIONS or not isinstance(value, str)):
            raise SetupError(f"the database URL cannot have {option}: use {', '.join(_OPTIONS)}, once each")
    if "ssl_key" in url.query and "ssl_cert" not in url.query:
        raise SetupError("the database URL has ssl_key, and so needs ssl_cert")
    has_files = "ssl_ca" in url.query or "ssl_cert" in url.query
    # Left to itself, the driver spends 26 ms on a TLS context for each connection.
    default = "verify_identity" if has_files else "disabled" if url.host in _LOOPBACK else "preferred"
    mode = str(url.query.get("ssl_mode", default)).lower()
    if mode not in _MODES:
        raise SetupError(f"ssl_mode must be one of {', '.join(_MODES)}")
    if (mode == "preferred" and has_files) or (mode == "required" and "ssl_ca" in url.query):
        raise SetupError(f"ssl_mode={mode} checks no certificate: use verify_ca or verify_identity")
    if mode == "verify_ca" and "ssl_ca" not in url.query:
        raise SetupError(
            "ssl_mode=verify_ca needs ssl_ca, or it would accept any certificate that anyone has bought:"
            " name the server's authority, or use verify_identity"
        )
    return mode


def secure(engine: Engine, url: URL) -> None:
    mode = tls_mode(url)

    @event.listens_for(engine, "do_connect")
    def connect(dialect: Any, _record: Any, positional: Any, arguments: dict[str, Any]) -> Any:
        options: dict[str, Any] = {"auth_plugin_map": _GUARDED_METHODS}
        try:
            if mode == "disabled":
                options["ssl_disabled"] = True
            elif mode != "preferred":
                options["ssl"] = tls_context(url, mode)
            connection = dialect.connect(*positional, **arguments | options)
        except SetupError as error:  # A running node treats this like any database that it cannot reach.
            raise OperationalError(TLS_FAILED, str(error)) from None
        except MySQLError as error:
            if len(error.args) == 2:  # Some of the driver's own errors have no number.
                error.args = (error.args[0], explain_login(*error.args, is_plain=mode == "disabled"))
            raise
        keep_alive(connection._sock)
        return connection


def _require_privacy(connection: Any) -> None:
    """Returns no handler, so PyMySQL goes on with its own. asyncmy makes the same check by itself."""
    if not connection._secure:
        raise OperationalError(_METHOD_REFUSED, "a cleartext password needs TLS or a Unix socket")


def _refuse_old_password(_connection: Any) -> None:
    raise OperationalError(_METHOD_REFUSED, "mysql_old_password")


# PyMySQL calls one of these when the server, or whoever poses as it, asks for that login method.
_GUARDED_METHODS = {
    "mysql_clear_password": _require_privacy,
    "dialog": _require_privacy,
    "mysql_old_password": _refuse_old_password,
}


def tls_context(url: URL, mode: str) -> ssl.SSLContext:
    """The context is made again when its files change. While they are unusable, the last good one is kept."""
    ca_file, cert_file, key_file = files = [
        next(iter(url.normalized_query.get(each, ())), None) for each in _OPTIONS[1:]
    ]
    key, digest = (mode, *files), digest_of_files(*files)
    known_digest, context = _contexts.get(key, (None, None))
    if context is None or digest != known_digest:
        try:
            context = _context("required" if mode == "preferred" else mode, ca_file, cert_file, key_file)
        except SetupError as error:
            if context is None:
                raise
            log.warning("connections to MySQL keep their earlier certificates: %s", error)
        _contexts[key] = digest, context
    return context


def _context(mode: str, ca_file: str | None, cert_file: str | None, key_file: str | None) -> ssl.SSLContext:
    context = trusting(ca_file)
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT  # The certificates that MySQL makes for itself fail it.
    context.check_hostname = mode == "verify_identity"
    if mode == "required":
        context.verify_mode = ssl.CERT_NONE
    if cert_file is not None:
        present(context, cert_file, key_file)
    return context
