"""Commands that name no cluster find the one that `tao dev` runs from their folder."""

import re
import shutil
from contextlib import chdir, closing
from http.client import HTTPConnection

import pytest
from sqlalchemy import make_url

from tao.cli.common.local_cluster import leave_note
from tests.support import DevProcess, free_port, run_tao, wait_until
from tests.support.commands import Commands

tao = Commands()


@pytest.fixture(scope="module")
def running():
    with DevProcess(data="tao-data", args=["--http", "127.0.0.1:0"]) as dev:
        yield dev


@pytest.fixture
def dev(running):
    with chdir(running.folder):
        yield running


@pytest.fixture
def other_url(_new_cluster_file, tmp_path):
    """A cluster that can be told apart by its type 900."""
    url = f"sqlite:///{shutil.copy(_new_cluster_file, tmp_path / 'other.db')}"
    tao("type set 900 --name other --db", url)
    return url


def page_text(url):
    with closing(HTTPConnection(url.split("/")[2], timeout=30)) as connection:
        connection.request("GET", "/")
        return connection.getresponse().read().decode()


@pytest.mark.parametrize(
    "command",
    [
        "status",
        "check",
        "migrate",
        "moves",
        "type list",
        "type set 1 --name follows",
        "token list",
        "plugin list",
        "namespace list",
        "shard policy",
        "shard set s0 --nodes 1",
        "db rebalance --dry-run",
    ],
)
def test_a_command_finds_the_usual_cluster_and_need_not_say_so(dev, command):
    done = tao.run(command)
    assert (done.status, done.err) == (0, "") and done.out


def test_commands_that_open_the_catalog_themselves_find_it_too(dev):
    assert "nobody" in tao.error("token revoke nobody")
    assert "nothing" in tao.error("plugin enable nothing")


def test_a_data_command_finds_its_port_and_says_so(dev):
    assert tao.run("assoc count 5 1") == (0, "0\n", f"tao: using the local cluster, on {dev.address}\n")


def test_whatever_is_named_wins(dev, other_url, tmp_path, monkeypatch):
    (config := tmp_path / "tao.toml").write_text(f'db = "{other_url}"')
    assert "other" not in tao("type list")
    assert "other" in tao("type list --db", other_url) and "other" in tao("type list --config", config)
    nowhere = f"127.0.0.1:{free_port()}"
    monkeypatch.setenv("TAO_SERVER", nowhere)
    assert nowhere in tao.error("assoc count 5 1")
    assert "using the local cluster" in tao.run("type list").err
    monkeypatch.setenv("TAO_DB", other_url)
    done = tao.run("type list")
    assert "other" in done.out and done.err == ""


def test_init_does_not_use_it(dev):
    assert tao.error("init").startswith("no database is named")


@pytest.mark.slow
def test_serve_does_not_use_it(dev):
    assert "no database is named" in run_tao("serve", "--listen", "127.0.0.1:0", check=False).stderr


def test_without_one_the_error_says_what_to_do_and_nothing_is_made(tmp_path):
    assert re.search("--db URL.*TAO_DB.*`tao dev`", tao.error("status"))
    assert list(tmp_path.iterdir()) == []


def test_a_stopped_cluster_is_found_until_its_file_is_removed(other_url, tmp_path):
    with leave_note(other_url, f"127.0.0.1:{free_port()}"):
        (tmp_path / "tao-data" / "dev-1.json").write_text("damaged")
    done = tao.run("type list")
    assert "other" in done.out and done.err == f"tao: using the local cluster, in {other_url}\n"
    (tmp_path / "other.db").rename(tmp_path / "moved.db")
    assert tao.error("type list").startswith("no database is named")
    (tmp_path / "moved.db").rename(tmp_path / "tao-data" / "tao.db")
    assert "other" in tao("type list")


def test_one_that_runs_beats_a_later_one_that_has_stopped(dev, other_url):
    with leave_note(other_url, f"127.0.0.1:{free_port()}"):
        assert other_url in tao.run("type list").err
    assert "other" not in tao("type list")


@pytest.mark.parametrize(
    "login", ["me:hunter2@{}/tao", "me@{}/tao?password=hunter2", "me@{}/tao?passwd=hunter2"]
)
def test_a_password_is_never_written(login, tmp_path):
    address = f"127.0.0.1:{free_port()}"
    with leave_note(f"mysql://{login.format(address)}", address):
        [note] = (tmp_path / "tao-data").iterdir()
        error = tao.error("status")
    assert "password is not kept" in error and "hunter2" not in error + note.read_text()


@pytest.mark.slow
def test_a_database_server_is_used_only_while_its_dev_runs(mysql_url, monkeypatch):
    url = make_url(mysql_url)
    monkeypatch.setenv("DEV_PASSWORD", url.password or "")
    url = url._replace(password=None).update_query_dict({"password_env": "DEV_PASSWORD"})
    with DevProcess(url.render_as_string()) as dev, chdir(dev.folder):
        done = tao.run("status")
        assert dev.address in done.out and "using the local cluster, in mysql://" in done.err
        dev.kill()
        assert "has stopped" in tao.error("status")


def test_it_prints_its_status_page_after_the_usual_lines(dev):
    first, hint, page = dev.output.splitlines()
    assert first == f"tao: serving on {dev.address}" and hint.startswith("Try: ")
    assert dev.address in page_text(page.removeprefix("tao: the status page is at "))


def test_its_log_starts_with_plain_sentences(dev):
    wait_until(lambda: "this node is the leader" in dev.log)
    assert re.findall(r"elector: (.*)", dev.log)[:2] == [
        "shard s0: this node is becoming the leader, because the shard has none",
        "shard s0: this node is the leader, because it won the election",
    ]


@pytest.mark.slow
def test_several_nodes_in_another_folder_are_found_and_each_has_a_page():
    port = free_port()
    with DevProcess(args=["--nodes", 2], http=f"127.0.0.1:{port}") as dev, chdir(dev.folder):
        wait_until(lambda: "has its page at" in dev.output)
        assert dev.output.startswith("tao: shard s0 has a node on ")
        first, second = re.findall(r"http://\S+", dev.output)
        assert first == f"http://127.0.0.1:{port}/" != second
        assert dev.address in page_text(first) and "s0" in page_text(second)
        done = tao.run("status")
        assert dev.address in done.out and str(dev.data) in done.err


def test_a_bad_page_address_is_refused_before_anything_is_made(tmp_path):
    assert "setting http" in tao.error("dev --port 0 --http nowhere")
    assert list(tmp_path.iterdir()) == []
