"""What all commands share: --config, help screens, and output under an ASCII locale."""

import io
import re
from contextlib import redirect_stdout

import pytest
import typer

from tao import Client
from tao.cli.commands import app
from tests.support import run_tao
from tests.support.commands import Commands

tao = Commands()
ASCII = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0", "PYTHONIOENCODING": None}


def paths(command, path=""):
    yield path
    for name, each in getattr(command, "commands", {}).items():
        yield from paths(each, f"{path} {name}")


def test_every_help_screen_has_config_and_none_of_pythons_types(monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    # Typer builds every command for each call, which would take most of the time.
    tao("--version")
    root = typer.main.get_command(app)
    screens = {}
    for path in paths(root):
        with redirect_stdout(io.StringIO()) as out:
            root([*path.split(), "--help"], prog_name="tao", standalone_mode=False)
        screens[path] = out.getvalue()
    noise = r"<\w[^>]*>|[<>]=|\{\w+\}|\[\[|\[(default|required|env var)| VALUE  |Default: (None|False)"
    assert {path: found[0] for path, text in screens.items() if (found := re.search(noise, text))} == {}
    assert [path for path, text in screens.items() if "--config FILE" not in text] == []
    assert "Usage: tao db replica add [OPTIONS] NAME URL" in screens[" db replica add"]
    assert re.search(r"--nodes N +For each shard. From 1 to 16. Default: 1.", screens[" dev"])
    assert "until-stdin-closes" not in screens[" serve"]


@pytest.mark.parametrize(
    "command",
    [
        "init {}",
        "moves {}",
        "moves {} pause",
        "moves pause {}",
        "db {} replica remove db0",
        "db replica {} remove db0",
        "db replica remove db0 {}",
        "assoc count 1 -5 {} --server 127.0.0.1:0",
        "--config first.toml status {}",
    ],
)
def test_config_is_read_wherever_it_stands(command, tmp_path):
    (tmp_path / "last.toml").write_text("mistake = 1")
    assert tao.error(command.format("--config last.toml")) == "setting mistake: there is no such setting"


def test_an_empty_config_is_refused():
    assert "names no file" in tao.error("status --config", "")


@pytest.mark.slow
def test_an_ascii_locale_escapes_what_is_shown_and_changes_no_data(server, assoc_type):
    def run(words, *more, **options):
        return run_tao(*words.split(), *more, "--server", server.address, env=ASCII, input=b"", **options)

    run(f"assoc add {assoc_type} 1 2 --data", "é中")
    assert run(f"assoc list {assoc_type} 1").stdout.endswith(b"\\xe9\\u4e2d\n")
    assert "é中".encode() in run(f"export --type {assoc_type}").stdout
    made = int(run(f"object add {assoc_type}", "é=中").stdout)
    with Client(server.address) as client:
        assert client.get_object(made).fields == {"é": "中"}
    [line] = run("assoc count é 1", check=False).stderr.splitlines()
    assert line.startswith(b"tao: no type is named")
    assert run("import --help").stdout.isascii()


@pytest.mark.slow
def test_an_ascii_locale_can_use_a_folder_with_another_name(tmp_path):
    (folder := tmp_path / "é").mkdir()
    run_tao("init", "--db", "sqlite:///tao-data/tao.db", cwd=folder, env=ASCII)
    assert "using the local cluster" in run_tao("type", "list", cwd=folder, env=ASCII).stderr


def test_a_path_that_is_not_text_gets_one_line():
    assert "check the locale" in tao.error("dev --port 0 --data", "\udcff")
