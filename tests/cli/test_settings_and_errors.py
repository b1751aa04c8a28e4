"""Where settings come from, and what a failure prints."""

import socket

import pytest
from sqlalchemy import make_url

from tao.settings import load_settings
from tests.support.commands import Commands

tao = Commands()


@pytest.fixture
def closed_port():
    """Ours, so that nothing else can listen there."""
    with socket.socket() as unlistening:
        unlistening.bind(("127.0.0.1", 0))
        yield unlistening.getsockname()[1]


@pytest.fixture
def config(tmp_path):
    return tmp_path / "tao.toml"


def test_a_flag_beats_a_variable_which_beats_the_file(config, monkeypatch):
    config.write_text('shard = "file"\nzone = "file"\ncache_size = "2MiB"\n')
    for name, value in {"CONFIG": config, "SHARD": "variable", "ZONE": "variable", "CACHE_SIZE": ""}.items():
        monkeypatch.setenv(f"TAO_{name}", str(value))
    settings = load_settings(shard="flag", zone=None)
    assert (settings.shard, settings.zone, settings.cache_size) == ("flag", "variable", 2 * 2**20)
    assert settings.lease_s == 3


def test_commands_find_their_server_in_the_same_order(server, assoc_type, config, closed_port, monkeypatch):
    count, nowhere = f"--config {config} assoc count {assoc_type} 1", f"127.0.0.1:{closed_port}"
    config.write_text(f'server = "{server.address}"')
    assert tao(count) == "0"
    monkeypatch.setenv("TAO_SERVER", nowhere)
    assert nowhere in tao.error(count)
    assert tao(count, "--server", server.address) == "0"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('cache_sise = "1GiB"', "cache_sise: there is no such setting"),
        ('cache_size = "plenty"', "cache_size"),
        ("lease_s = 0", "lease_s"),
        ('listen = "nowhere"', "listen"),
        ('db = "mysql://me:hunter2@host/tao', "tao.toml"),
        ('db = ["hunter2"]', "db"),
        ("", "--db URL"),
    ],
)
def test_a_bad_setting_is_named(config, text, cause):
    config.write_text(text)
    line = tao.error(f"--config {config} init")
    assert cause in line and "hunter2" not in line


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("mysql://me:hunter2@127.0.0.1:{port}/tao", "Can't connect"),
        ("mysql://me@127.0.0.1:{port}/tao?password=hunter2", "Can't connect"),
        ("mysql://me:hunter2@127.0.0.1:{port}/tao?no_such_option=1", "no_such_option"),
        ("mysql://me:hunter2@127.0.0.1:{port}/tao?connect_timeout=soon", "option"),
        ("mysql://me:a@hunter2@127.0.0.1:{port}/tao", "%40"),
        ("mysql://me:hunter2@127.0.0.1:{port}", "names no database"),
        ("mysql://me:hunter2/tao", "cannot be read"),
        ("postgresql://me:hunter2@127.0.0.1:{port}/tao", "not supported"),
        ("me:hunter2", "cannot be read"),
    ],
)
def test_a_bad_url_gets_one_line_without_its_password(url, cause, closed_port):
    for command in ("init", "migrate", "status"):
        line = tao.error(command, "--db", url.format(port=closed_port))
        assert cause in line and "hunter2" not in line


def test_a_wrong_password_is_not_repeated(mysql_url):
    url = make_url(mysql_url).set(password="hunter2").render_as_string(hide_password=False)
    line = tao.error("status --db", url)
    assert "Access denied" in line and "hunter2" not in line


def test_a_file_that_is_not_a_database_is_left_alone(config):
    config.write_text("notes " * 100)
    assert "not a database" in tao.error(f"init --db sqlite:///{config}")
    assert config.read_text() == "notes " * 100
