"""TLS contexts, with one-line errors for files that will not do."""

import os
import ssl
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Protocol

from tao.model.errors import SetupError


class TlsSettings(Protocol):
    @property
    def tls(self) -> bool: ...
    @property
    def tls_ca(self) -> str | None: ...
    @property
    def tls_cert(self) -> str | None: ...
    @property
    def tls_key(self) -> str | None: ...


def peer_tls(settings: TlsSettings) -> ssl.SSLContext | None:
    """For a node or a command that dials a node. None if the cluster does not use TLS."""
    if not (settings.tls or settings.tls_ca or settings.tls_cert):
        return None
    return _shared_context(settings.tls_ca, settings.tls_cert)


def server_tls(settings: TlsSettings) -> ssl.SSLContext | None:
    if settings.tls_cert is None:
        if settings.tls or settings.tls_ca or settings.tls_key:
            raise SetupError("a node that uses TLS needs a certificate: set tls_cert and tls_key")
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.num_tickets = 0  # Connections are kept, so there is little to resume.
    present(context, settings.tls_cert, settings.tls_key)
    return context


def require_acceptable(settings: TlsSettings, host: str) -> None:
    """Refuses a certificate that a node with these same settings would not accept from this host."""
    server, client = server_tls(settings), peer_tls(settings)
    if server is None or client is None:
        return
    to_server, to_client = ssl.MemoryBIO(), ssl.MemoryBIO()
    ends = (
        client.wrap_bio(to_client, to_server, server_hostname=host),
        server.wrap_bio(to_server, to_client, server_side=True),
    )
    try:
        for end in ends * 3:
            with suppress(ssl.SSLWantReadError):
                end.do_handshake()
    except ssl.SSLCertVerificationError as error:
        reason = error.verify_message.rstrip(".")
        raise SetupError(
            f"other nodes would not accept {settings.tls_cert} from {host}: {reason}."
            " It must be in date, name the advertised host, and be signed by an authority in tls_ca"
        ) from None


def trusting(ca_file: str | os.PathLike[str] | None) -> ssl.SSLContext:
    """Checks the server's name, and its certificate against this file or else the system's authorities."""
    with _reading(f"certificate authorities from {ca_file}"):
        return ssl.create_default_context(cafile=None if ca_file is None else os.fspath(ca_file))


def present(context: ssl.SSLContext, cert_file: str, key_file: str | None) -> None:
    with _reading(f"a certificate and its unencrypted key from {cert_file} and {key_file or cert_file}"):
        context.load_cert_chain(cert_file, key_file, password="")  # Or OpenSSL would prompt for one.


@cache
def _shared_context(ca_file: str | None, own_cert_file: str | None) -> ssl.SSLContext:
    context = trusting(ca_file)
    if ca_file is None and own_cert_file is not None:  # Nodes may share one self-signed certificate.
        with _reading(f"a certificate from {own_cert_file}"):
            context.load_verify_locations(own_cert_file)
    return context


@contextmanager
def _reading(what: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        reason = "not PEM, or not a pair" if isinstance(error, ssl.SSLError) else error.strerror
        raise SetupError(f"cannot read {what}: {reason}") from None
