"""Certificates that only the strict checks of Python 3.13 refuse, made by `openssl` as a user would."""

import asyncio
import shlex
import shutil
import ssl
import subprocess

import pytest

import tao
from tao.model.errors import SetupError
from tao.net.addresses import parse_address
from tao.net.tls import require_acceptable
from tao.settings import Settings
from tao.wire.channel import Channel, NotSent
from tests.support.manual import examples

pytestmark = pytest.mark.skipif(not shutil.which("openssl"), reason="needs the openssl command")

ADVICE = "-addext keyUsage=critical,keyCertSign,cRLSign"
LACKS = f"CA's certificate lacks a keyUsage.*{ADVICE}"


def issue(folder, leaving_out=""):
    """Runs the manual's commands."""
    [commands] = [block for block in examples("security.md", "sh") if "openssl req" in block]
    assert leaving_out in commands
    commands = commands.replace(leaving_out, "").replace("DNS:node1.internal", "IP:127.0.0.1")
    subprocess.run(
        ["sh", "-ec", f"cd {shlex.quote(str(folder))}\n{commands}"], check=True, capture_output=True
    )
    names = {"tls_ca": "ca.pem", "tls_cert": "node1.pem", "tls_key": "node1.key"}
    return {setting: str(folder / name) for setting, name in names.items()}


@pytest.fixture
def use_strict_checks(monkeypatch):
    """Gives new contexts the flags that they have from Python 3.13 on, or those from before."""
    create = ssl.create_default_context

    def use(is_strict):
        def create_context(*args, **options):
            context = create(*args, **options)
            context.verify_flags &= ~ssl.VERIFY_X509_STRICT
            context.verify_flags |= ssl.VERIFY_X509_STRICT if is_strict else 0
            return context

        monkeypatch.setattr(ssl, "create_default_context", create_context)

    return use


def test_the_manuals_certificates_pass(tmp_path, use_strict_checks, caplog):
    use_strict_checks(True)
    require_acceptable(Settings(**issue(tmp_path)), "127.0.0.1")
    assert caplog.text == ""


def test_a_node_on_a_newer_python_says_what_a_plain_ca_lacks(tmp_path, use_strict_checks):
    use_strict_checks(True)
    with pytest.raises(SetupError, match=LACKS):
        require_acceptable(Settings(**issue(tmp_path, ADVICE)), "127.0.0.1")


async def test_a_node_on_an_older_python_warns_and_its_callers_say_what_is_lacking(
    lab, tmp_path, use_strict_checks, caplog
):
    files = issue(tmp_path, ADVICE)
    use_strict_checks(False)
    node = await lab.node(**files)
    assert "on a newer Python will not accept" in caplog.text and ADVICE in caplog.text

    use_strict_checks(True)
    with tao.Client(node.address, tls=files["tls_ca"]) as client, pytest.raises(tao.Unavailable, match=LACKS):
        await asyncio.to_thread(client.is_assoc, 1, 2, 3)
    async with tao.AsyncClient(node.address, tls=files["tls_ca"]) as client:
        with pytest.raises(tao.Unavailable, match=LACKS):
            await client.is_assoc(1, 2, 3)
    with pytest.raises(NotSent, match=LACKS):
        await Channel.open(
            *parse_address(node.address), 10, tls=ssl.create_default_context(cafile=files["tls_ca"])
        )
