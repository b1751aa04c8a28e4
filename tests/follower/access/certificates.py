"""Throwaway certificates."""

import ssl
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from tao.net.addresses import parse_address


class Files(NamedTuple):
    tls_ca: str
    tls_cert: str
    tls_key: str


def issue(folder, address="127.0.0.1", days_left=1):
    """A new authority, and a certificate from it for one IP address."""
    folder.mkdir(parents=True, exist_ok=True)
    ca_key, key = ec.generate_private_key(ec.SECP256R1()), ec.generate_private_key(ec.SECP256R1())
    signing = x509.KeyUsage(False, False, False, False, False, True, True, False, False)
    ca = _sign("test authority", ca_key, ca_key, x509.BasicConstraints(True, None), signing)
    names = x509.SubjectAlternativeName([x509.IPAddress(ip_address(address))])
    leaf = _sign("test node", key, ca_key, names, days_left=days_left)
    pem = serialization.Encoding.PEM
    contents = {
        "ca.pem": ca.public_bytes(pem),
        "cert.pem": leaf.public_bytes(pem),
        "key.pem": key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()),
    }
    for name, content in contents.items():
        (folder / name).write_bytes(content)
    return Files(*(str(folder / name) for name in contents))


def presented(address):
    """The certificate that a server shows, as PEM."""
    return ssl.get_server_certificate(parse_address(address), timeout=30)


def _sign(name, key, ca_key, *extensions, days_left=1):
    now = datetime.now(UTC)
    builder = x509.CertificateBuilder(
        x509.Name.from_rfc4514_string("CN=test authority"),
        x509.Name.from_rfc4514_string(f"CN={name}"),
        key.public_key(),
        x509.random_serial_number(),
        now - timedelta(days=2),
        now + timedelta(days=days_left),
    )
    for extension in (
        *extensions,
        x509.SubjectKeyIdentifier.from_public_key(key.public_key()),
        x509.AuthorityKeyIdentifier.from_issuer_public_key(ca_key.public_key()),
    ):
        builder = builder.add_extension(extension, critical=isinstance(extension, x509.BasicConstraints))
    return builder.sign(ca_key, hashes.SHA256())
