"""Certificates that change under running nodes."""

import asyncio
import shutil
import ssl
from http.client import HTTPSConnection
from pathlib import Path

from sqlalchemy import URL

import tao
from tao.net.tls import trusting
from tao.storage.connections.mysql_tls import tls_context
from tests.follower.access.certificates import issue, presented
from tests.support.lab import until


def trust(file, *authorities):
    Path(file).write_text("".join(Path(each.tls_ca).read_text() for each in authorities))


def install(files, new):
    shutil.copy(new.tls_cert, files.tls_cert)
    shutil.copy(new.tls_key, files.tls_key)


def health(url, ca_file):
    connection = HTTPSConnection(url.split("/")[2], timeout=30, context=trusting(ca_file))
    try:
        connection.request("GET", "/healthz")
        return connection.getresponse().status
    finally:
        connection.close()


async def test_a_cluster_changes_its_authority_without_a_restart(lab, tmp_path):
    old, new = issue(tmp_path / "old"), issue(tmp_path / "new")
    # Each node has files of its own, as on two hosts.
    own = [issue(tmp_path / name) for name in ("leader", "follower")]
    for files in own:
        trust(files.tls_ca, old)
        install(files, old)
    leader, follower = nodes = [await lab.node(http="127.0.0.1:0", **files._asdict()) for files in own]
    async with tao.AsyncClient(follower.address, tls=old.tls_ca, discover=False, pool_size=1) as earlier:
        assert await earlier.add_assoc(1, 2, 3)
        for files in own:
            trust(files.tls_ca, old, new)
            install(files, new)
        await until(lambda: all(node.counter("certificate_reloads") for node in nodes))
        for node in nodes:
            node.certificates.reload("127.0.0.1")  # The first may have come between two of the files.
            assert await asyncio.to_thread(presented, node.address) == Path(new.tls_cert).read_text()
        assert await asyncio.to_thread(health, follower.monitor.url, new.tls_ca) == 200

        # The follower's link to its leader was made before the change, and now has to connect again.
        for connection in list(leader.listener.open):
            connection.abort()
        assert await earlier.add_assoc(1, 2, 4)

    trust(own[1].tls_ca, new)
    follower.certificates.reload("127.0.0.1")
    install(own[0], old)
    leader.certificates.reload("127.0.0.1")
    for connection in list(leader.listener.open):
        connection.abort()
    distrusted = f"it cannot connect to its leader, {leader.address}"
    await until(lambda: distrusted in follower.follower.stats().warnings, "the old authority to be refused")


async def test_files_that_will_not_do_are_reported_and_the_earlier_ones_stay(lab, tmp_path):
    files = issue(tmp_path / "own")
    good = {name: Path(name).read_text() for name in files}
    node = await lab.node(**files._asdict())
    other = issue(tmp_path / "other")
    mistakes = {
        "not PEM, or not a pair": lambda: shutil.copy(other.tls_key, files.tls_key),
        "No such file": Path(files.tls_cert).unlink,
        "signed by an authority in tls_ca": lambda: install(files, other),
        "has expired": lambda: issue(tmp_path / "own", days_left=-1),
        "mismatch": lambda: issue(tmp_path / "own", "127.0.0.2"),
    }
    for reason, make in mistakes.items():
        make()
        node.certificates.reload("127.0.0.1")
        [warning] = node.follower.stats().warnings
        assert warning.startswith("it keeps its earlier certificates") and reason in warning
        assert node.counter("certificates_refused") == 1
        assert await asyncio.to_thread(presented, node.address) == good[files.tls_cert]
        for name, text in good.items():
            Path(name).write_text(text)
    await until(lambda: not node.counter("certificates_refused"))


def test_new_connections_to_mysql_take_a_new_authority_and_outlast_a_broken_file(tmp_path):
    def trusted():
        url = URL.create("mysql", query={"ssl_ca": str(tmp_path / "ca.pem")})
        return tls_context(url, "verify_identity").get_ca_certs(binary_form=True)

    for _ in range(2):
        authority = ssl.PEM_cert_to_DER_cert(Path(issue(tmp_path).tls_ca).read_text())
        assert trusted() == [authority]
    (tmp_path / "ca.pem").write_text("half a file")
    assert trusted() == [authority]
