"""TLS to MySQL, from a URL's options, which are named as those of the `mysql` command."""

import ssl
from functools import cache
from typing import Any

from pymysql import OperationalError
from sqlalchemy import URL, Engine, event

from tao.model.errors import SetupError
from tao.net.tls import present, trusting
from tao.storage.connections.mysql_session import explain_plain_login

_OPTIONS = ("ssl_mode", "ssl_ca", "ssl_cert", "ssl_key")
_MODES = ("disabled", "preferred", "required", "verify_ca", "verify_identity")
_LOOPBACK = ("127.0.0.1", "::1", "localhost")
_CR_SSL_CONNECTION_ERROR = 2026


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
    return mode


def secure(engine: Engine, url: URL) -> None:
    mode = tls_mode(url)

    @event.listens_for(engine, "do_connect")
    def connect(dialect: Any, _record: Any, positional: Any, arguments: dict[str, Any]) -> Any:
        if mode == "disabled":
            try:
                return dialect.connect(*positional, **arguments, ssl_disabled=True)
            except OperationalError as error:
                if len(error.args) == 2:  # Some of the driver's own have no number.
                    error.args = (error.args[0], explain_plain_login(*error.args))
                raise
        if mode != "preferred":
            try:
                arguments["ssl"] = tls_context(url, mode)
            except SetupError as error:  # On a running node, this is one more database out of reach.
                raise OperationalError(_CR_SSL_CONNECTION_ERROR, str(error)) from None
        return dialect.connect(*positional, **arguments)


def tls_context(url: URL, mode: str) -> ssl.SSLContext:
    files = [url.query.get(option) for option in _OPTIONS[1:]]
    return _context("required" if mode == "preferred" else mode, *files)


@cache
def _context(mode: str, ca_file: str | None, cert_file: str | None, key_file: str | None) -> ssl.SSLContext:
    context = trusting(ca_file)
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT  # The certificates that MySQL makes for itself fail it.
    context.check_hostname = mode == "verify_identity"
    if mode == "required":
        context.verify_mode = ssl.CERT_NONE
    if cert_file is not None:
        present(context, cert_file, key_file)
    return context
