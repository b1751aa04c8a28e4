"""Conditions, timed removals, atomic batches and unique values, from a shell."""

import json

import pytest

from tao import InvalidArgument
from tao.testing import PrivateServer
from tests.support.commands import Commands


@pytest.fixture
def tao(server):
    return Commands("--server", server.address)


@pytest.fixture
def lines(tmp_path):
    def write(*values):
        (file := tmp_path / "lines.jsonl").write_text("\n".join(map(json.dumps, values)))
        return file

    return write


def test_if_exists_fails_a_write_to_what_is_absent(tao, assoc_type):
    id_ = tao(f"object add {assoc_type}")
    tao(f"assoc add {assoc_type} 1 2")
    writes = [f"assoc {verb} {assoc_type} 1 2" for verb in ("add", "touch", "hide", "delete")]
    writes += [f"object put {id_} {assoc_type}", f"object update {id_} a=b", f"object update {id_} --replace"]
    writes += [f"object increment {id_} n", f"object delete {id_}"]
    for write in writes:
        tao(write, "--if-exists")
    for write in writes:
        assert tao.error(write, "--if-exists").startswith("CONFLICT")


def test_the_latest_of_timed_adds_and_deletes_wins(tao, assoc_type):
    def applied(verb, time):
        return tao.json(f"assoc {verb} {assoc_type} 1 2 --keep-newer --time {time}")["applied"]

    events = [("delete", 5), ("add", 5), ("add", 7), ("delete", 6), ("delete", 7)]
    assert [applied(*event) for event in events] == [False, False, True, False, True]
    for words in ("delete --time 1", "delete --keep-newer", "add --keep-newer"):
        assert "--time" in tao.error(f"assoc {words} {assoc_type} 1 2")


def test_an_atomic_batch_with_checks_and_an_atomic_read(tao, assoc_type, lines):
    edge = {"assoc_type": assoc_type, "from_id": 1, "to_id": 9}
    puts = [edge | {"action": "PUT", "from_id": id_, "data": "é"} for id_ in (2, 3)]
    id_ = int(tao(f"object add {assoc_type} n:=1"))
    checks = [edge | {"action": "check", "if_version": 0}, {"action": "check", "id": id_, "if_exists": True}]
    refused = lines(*puts, edge | {"action": "CHECK", "if_exists": True})
    assert tao.error("batch --atomic", refused).startswith("CONFLICT: edges[2]")
    assert tao(f"assoc count {assoc_type} 2") == "0"
    assert tao("batch --atomic", lines(*checks, *puts)).count("created") == 2
    of_list = {"assoc_type": assoc_type, "from_id": 2}
    queries = lines(
        of_list | {"query": "count"},
        of_list | {"query": "lookup", "from_id": 3, "to_ids": [9]},
        of_list | {"query": "page", "limit": 5, "order": "oldest_first", "ids_only": True},
        {"query": "object", "id": id_},
    )
    for flags in ("", "--atomic", "--atomic --strong"):
        count, lookup, page, found = map(json.loads, tao(f"read {flags}", queries).splitlines())
        assert (count, page) == ({"count": 1}, {"to_ids": [9]})
        assert (lookup["edges"][0]["data"], found["object"]["fields"]) == ("é", {"n": 1})
    for bad in ([], {"query": "walk"}, {"query": "count"}, of_list | {"query": "page", "order": 7}):
        assert "line 1" in tao.error("read", lines(bad))
    assert "INVALID_ARGUMENT" in tao.error(
        "read --atomic", lines(of_list | {"query": "count", "from_id": "x"})
    )


def test_a_private_servers_unique_field_and_finding_by_it():
    with PrivateServer() as server:
        tao = Commands("--server", server.address)
        text, number = tao("object add 1 name=-1 age:=3"), tao("object add 1 name:=-1 age:=3")
        server.add_index(1, "name", ignore_case=True)
        with pytest.raises(InvalidArgument, match="both have 3"):
            server.add_index(1, "age")
        assert tao.json("object find 1 name -1")["id"] == int(text)
        assert tao.json("object find 1 name -1 --typed --strong")["id"] == int(number)
        assert tao.error("object find 1 name Ada") == "no such object"
        tao("object add 1 name=Ada")
        assert "unique field 'name'" in tao.error("object add 1 name=ADA")
        assert "tao index add" in tao.error("object find 1 age 3")
