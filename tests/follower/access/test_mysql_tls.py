import pytest

from tao.model.errors import SetupError, Unavailable
from tao.storage.connections.database import Database
from tao.storage.connections.mysql_tls import tls_mode
from tao.storage.connections.urls import parse_url
from tests.follower.access.certificates import issue
from tests.support.server_settings import defaults


def cipher(url):
    with Database("db0", url) as database:
        return database.read(lambda link: link.exec_driver_sql("SHOW STATUS LIKE 'Ssl_cipher'").one()[1])


def test_connections_are_encrypted_and_checked(start_mysql, tmp_path):
    files, other = issue(tmp_path / "ours"), issue(tmp_path / "other")
    server = start_mysql(
        f"--ssl-ca={files.tls_ca}", f"--ssl-cert={files.tls_cert}", f"--ssl-key={files.tls_key}"
    )
    url = server.create_database()
    by_name = url.replace("127.0.0.1", "localhost")
    server.execute("CREATE USER certified@'127.0.0.1' REQUIRE X509")
    server.execute("GRANT SELECT ON *.* TO certified@'127.0.0.1'")
    certified = f"{url.replace('root@', 'certified@')}?ssl_ca={files.tls_ca}"

    assert cipher(url) == ""
    for good in (
        f"{url}?ssl_ca={files.tls_ca}",
        f"{url}?ssl_mode=REQUIRED",
        f"{url}?ssl_mode=preferred",
        f"{by_name}?ssl_ca={files.tls_ca}&ssl_mode=verify_ca",
        f"{certified}&ssl_cert={files.tls_cert}&ssl_key={files.tls_key}",
    ):
        assert cipher(good), good
    for bad, message in (
        (f"{url}?ssl_ca={other.tls_ca}", "certificate verify failed"),
        (f"{url}?ssl_ca={other.tls_ca}&ssl_mode=verify_ca", "certificate verify failed"),
        (f"{url}?ssl_mode=verify_identity", "certificate verify failed"),
        (f"{by_name}?ssl_ca={files.tls_ca}", "Hostname mismatch"),
        (f"{url}?ssl_ca=missing.pem", "missing.pem: No such file"),
        (certified, "Access denied"),
    ):
        with pytest.raises(Unavailable, match=message):
            cipher(bad)

    with defaults(server, require_secure_transport=1):
        with pytest.raises(Unavailable, match=r"require_secure_transport.*add ssl_mode"):
            cipher(url)
        assert cipher(f"{url}?ssl_mode=required")


def test_tls_that_is_asked_for_is_never_dropped(mysql_url):
    if cipher(f"{mysql_url}?ssl_mode=preferred"):
        pytest.skip("this server has TLS")
    with pytest.raises(Unavailable, match="SSL is required"):
        cipher(f"{mysql_url}?ssl_mode=required")


@pytest.mark.parametrize(
    "options",
    [
        "ssl_verify_cert=false",
        "ssl=true",
        "ssl_mode=on",
        "ssl_key=k",
        "ssl_ca=a&ssl_ca=b",
        "ssl_ca=a&ssl_mode=required",
    ],
)
def test_options_that_could_mislead_are_refused(options):
    with pytest.raises(SetupError, match="ssl"):
        tls_mode(parse_url(f"mysql://db/tao?{options}"))
