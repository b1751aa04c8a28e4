"""The pages on the API and the clients: their examples run, and they leave nothing out."""

import inspect
import re

import pytest

from tao import Client
from tests.support import ROOT, DevProcess
from tests.support.commands import Commands

API, CLIENTS = ((ROOT / "docs" / page).read_text() for page in ("api.md", "clients.md"))


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```", CLIENTS, re.DOTALL | re.MULTILINE)


@pytest.fixture(scope="module")
def dev():
    with DevProcess() as node:
        for command in re.findall(r"^tao (.*)", blocks("sh")[0], re.MULTILINE):
            Commands("--db", f"sqlite:///{node.data}/tao.db")(command)
        yield node


# tests/testing runs those that are for pytest.
@pytest.mark.parametrize(
    "example", [block for block in blocks("python") if "def test_" not in block], ids=lambda _: "example"
)
def test_an_example_runs(dev, example):
    assert "assert " in example
    exec(example.replace("127.0.0.1:9090", dev.address), {})


def test_the_names_of_its_types_work_in_every_data_command(dev, tmp_path):
    tao = Commands("--server", dev.address)
    (tmp_path / "edges.csv").write_text("101,102\n101,103\n")
    tao("import --type friends", tmp_path / "edges.csv")
    tao("export --type friends -o", tmp_path / "exported.csv")
    assert re.search(r"^103\W101\W", (tmp_path / "exported.csv").read_text(), re.MULTILINE)

    tao("assoc add follows 104 101")
    for command in ("touch", "hide", "restore", "get"):
        tao(f"assoc {command} follows 104 101")
    tao("assoc rank follows 104 101 7")
    assert [edge["rank"] for edge in tao.json("assoc list follows 104")] == [7]
    assert tao("assoc count follows 104") == tao("assoc recount follows 104") == "1"
    assert tao.json("assoc intersect follows 104 friends 102") == [101]
    assert "has an inverse" in tao.error("assoc change-type follows 104 101 likes")
    assert tao("assoc delete follows 104 101") == "deleted"

    Commands("--db", f"sqlite:///{dev.data}/tao.db")("type set 77 --name page")
    tao("object add page --id 105")
    tao("object put 106 page")
    assert sorted(re.findall(r"object (\d+): type 77", tao("object scan page"))) == ["105", "106"]


def test_every_call_action_and_code_is_in_the_reference():
    idl = re.sub(r"/\*.*?\*/|//[^\n]*", "", (ROOT / "idl" / "tao.thrift").read_text(), flags=re.DOTALL)
    calls, constants = re.findall(r"(\w+)\(", idl), re.findall(r"([A-Z_]{3,}) = \d", idl)
    assert "listAssoc" in calls and "BY_RANK" in constants
    assert [name for name in calls + constants if not re.search(rf"`{name}[`(]", API)] == []


def test_every_method_and_option_of_the_client_is_listed():
    names = [*inspect.signature(Client).parameters, *(name for name in dir(Client) if name[0] != "_")]
    assert [name for name in names if f"`{name}`" not in CLIENTS] == []
