"""TLS contexts, with one-line errors for files that will not do."""

import hashlib
import logging
import os
import ssl
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, Protocol, Self

from tao.model.errors import SetupError

log = logging.getLogger(__name__)

_KEY_USAGE = "the CA's certificate lacks a keyUsage that lets it sign"
_ADD_KEY_USAGE = "make it again with `-addext keyUsage=critical,keyCertSign,cRLSign`"
# By OpenSSL's code: what a certificate lacks under VERIFY_X509_STRICT, and how `openssl` adds that.
_LACKS = {
    81: (_KEY_USAGE, _ADD_KEY_USAGE),
    92: (_KEY_USAGE, _ADD_KEY_USAGE),
    85: (
        "the node's certificate lacks an authorityKeyIdentifier",
        "sign it again with `authorityKeyIdentifier=keyid` in its -extfile",
    ),
    86: (
        "the CA's certificate lacks a subjectKeyIdentifier",
        "make it again with `-addext subjectKeyIdentifier=hash`",
    ),
    89: (
        "the CA's certificate lacks a critical basicConstraints",
        "make it again with `-addext basicConstraints=critical,CA:TRUE`",
    ),
}


class TlsSettings(Protocol):
    @property
    def tls(self) -> bool: ...
    @property
    def tls_ca(self) -> str | None: ...
    @property
    def tls_cert(self) -> str | None: ...
    @property
    def tls_key(self) -> str | None: ...


class ReplaceableContext(ssl.SSLContext):
    """Gives each new connection the context that is `current`. Open connections keep the one that they have.

    An ordinary context cannot be renewed: it never forgets an authority, and a failed load can spoil it.
    """

    def __new__(cls, current: ssl.SSLContext) -> Self:
        return super().__new__(cls, current.protocol)

    def __init__(self, current: ssl.SSLContext) -> None:
        self.current = current

    def wrap_socket(self, *args: Any, **options: Any) -> ssl.SSLSocket:
        return self.current.wrap_socket(*args, **options)

    def wrap_bio(self, *args: Any, **options: Any) -> ssl.SSLObject:
        return self.current.wrap_bio(*args, **options)


def peer_tls(settings: TlsSettings) -> ReplaceableContext | None:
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


def require_acceptable(settings: TlsSettings, host: str) -> tuple[ssl.SSLContext, ssl.SSLContext] | None:
    """Refuses a certificate that a node with these same settings would not accept from this host.

    It reads the files anew, and returns the contexts that passed: for serving, and for dialling.
    """
    if (server := server_tls(settings)) is None:
        return None
    client = _peer_context(settings.tls_ca, settings.tls_cert)
    if (error := _refusal(server, client, host)) is not None:
        reason = missing_extension(error) or (
            f"{error.verify_message.rstrip('.')}."
            " It must be in date, name the advertised host, and be signed by an authority in tls_ca"
        )
        raise SetupError(f"other nodes would not accept {settings.tls_cert} from {host}: {reason}")
    strict = _peer_context(settings.tls_ca, settings.tls_cert)
    strict.verify_flags |= ssl.VERIFY_X509_STRICT
    if (error := _refusal(server, strict, host)) is not None:
        reason = missing_extension(error) or error.verify_message
        log.warning("clients and nodes on a newer Python will not accept %s: %s", settings.tls_cert, reason)
    return server, client


def digest_of_files(*files: str | None) -> bytes:
    """Changes with their contents, however they are replaced. A file that cannot be read counts as empty."""
    digest = hashlib.sha256()
    for file in filter(None, files):
        with suppress(OSError):
            digest.update(Path(file).read_bytes())
    return digest.digest()


def missing_extension(error: BaseException) -> str | None:
    """What to put right, if a certificate failed only the strict checks. OpenSSL's own words do not say."""
    if (found := _LACKS.get(getattr(error, "verify_code", 0))) is None:
        return None
    return f"{found[0]}, which Python requires from 3.13 on: {found[1]}"


def _refusal(
    server: ssl.SSLContext, client: ssl.SSLContext, host: str
) -> ssl.SSLCertVerificationError | None:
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
        return error
    return None


def trusting(ca_file: str | os.PathLike[str] | None) -> ssl.SSLContext:
    """Checks the server's name, and its certificate against this file or else the system's authorities."""
    with _reading(f"certificate authorities from {ca_file}"):
        return ssl.create_default_context(cafile=None if ca_file is None else os.fspath(ca_file))


def present(context: ssl.SSLContext, cert_file: str, key_file: str | None) -> None:
    with _reading(f"a certificate and its unencrypted key from {cert_file} and {key_file or cert_file}"):
        context.load_cert_chain(cert_file, key_file, password="")  # Or OpenSSL would prompt for one.


def _peer_context(ca_file: str | None, own_cert_file: str | None) -> ssl.SSLContext:
    context = trusting(ca_file)
    if ca_file is None and own_cert_file is not None:  # Nodes may share one self-signed certificate.
        with _reading(f"a certificate from {own_cert_file}"):
            context.load_verify_locations(own_cert_file)
    return context


@cache
def _shared_context(ca_file: str | None, own_cert_file: str | None) -> ReplaceableContext:
    return ReplaceableContext(_peer_context(ca_file, own_cert_file))


@contextmanager
def _reading(what: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        reason = "not PEM, or not a pair" if isinstance(error, ssl.SSLError) else error.strerror
        raise SetupError(f"cannot read {what}: {reason}") from None
