"""`tao assoc` and `tao object`, against a real node."""

import json

import pytest

from tests.support.commands import Commands


@pytest.fixture
def tao(server):
    return Commands("--server", server.address)


def test_the_data_commands_take_and_show_unsigned_ids(server, tao, assoc_type, tmp_path):
    unsigned = Commands("--server", server.address, "--unsigned-ids")
    one, other, last = 2**63 + assoc_type, 2**63, 2**64 - 1
    unsigned(f"assoc add {assoc_type} {one} {other}")
    line = {"action": "PUT", "assoc_type": assoc_type, "from_id": one, "to_id": last}
    (tmp_path / "writes").write_text(json.dumps(line))
    unsigned("batch", tmp_path / "writes")
    assert [edge["to_id"] for edge in unsigned.json(f"assoc list {assoc_type} {one}")] == [last, other]
    assert sorted(unsigned.json(f"assoc combine --all-of {assoc_type}:{one}")) == [other, last]
    assert [edge["to_id"] for edge in tao.json(f"assoc list {assoc_type} {one - 2**64}")] == [-1, -(2**63)]
    assert unsigned(f"object add {assoc_type} --id {one}") == str(one)
    assert unsigned.json(f"object get {one}")["id"] == one
    assert unsigned.error(f"object add {assoc_type} --id {one}") == f"CONFLICT: object {one} exists"
    assert "from 0 to 2**64 - 1" in unsigned.error(f"assoc count {assoc_type} -1")
    assert "--unsigned-ids" in tao.error(f"assoc count {assoc_type} {one}")
    assert unsigned.json(f"purge {one} --yes")["removed"] == 2


def test_unsigned_ids_are_a_setting_that_a_flag_beats(tao, assoc_type, tmp_path, monkeypatch):
    count = f"assoc count {assoc_type} {2**63}"
    (tmp_path / "tao.toml").write_text("unsigned_ids = true")
    assert tao(f"{count} --config tao.toml") == "0"
    assert "--unsigned-ids" in tao.error(f"{count} --config tao.toml --signed-ids")
    monkeypatch.setenv("TAO_UNSIGNED_IDS", "1")
    assert tao(count) == "0"
    assert "--unsigned-ids" in tao.error(f"{count} --signed-ids")


def test_an_edge_from_add_to_delete(tao, assoc_type):
    edge = f"{assoc_type} -5 -9223372036854775808"
    saved = tao.json(f"assoc add {edge} --data héllo --time 1000 --rank -3")
    assert tao.json(f"assoc get {edge} --strong") == {
        "assoc_type": assoc_type,
        "from_id": -5,
        "to_id": -(2**63),
        "id": saved["id"],
        "time": 1000,
        "rank": -3,
        "version": saved["version"],
        "hidden": False,
        "data": "héllo",
    }
    assert tao.error(f"assoc add {edge} --if-version 0").startswith("CONFLICT")
    tao(f"assoc rank {edge} 4 --if-version {saved['version']}")
    tao(f"assoc touch {edge} --time 2000")
    assert tao(f"assoc list {assoc_type} -5") == f"{-(2**63)}\t1970-01-01T00:00:02.000Z\t4\théllo"

    tao(f"assoc hide {edge}")
    assert tao(f"assoc count {assoc_type} -5") == "0"
    assert tao.error(f"assoc get {edge}") == "no such edge"
    assert tao.json(f"assoc get {edge} --hidden")["hidden"]
    tao(f"assoc restore {edge}")
    assert tao(f"assoc recount {assoc_type} -5") == "1"

    tao(f"assoc change-type {edge} {assoc_type + 1}")
    assert tao(f"assoc delete {edge}") == "no such edge"
    assert tao(f"assoc delete {assoc_type + 1} -5 {-(2**63)}") == "deleted"
    assert tao.error(f"assoc touch {edge}") == "no such edge"


def test_lists_and_their_intersection(tao, assoc_type):
    for to_id, rank in enumerate([5, 9, 1, 7]):
        tao(f"assoc add {assoc_type} 1 {to_id} --time {to_id} --rank {rank}")
        tao(f"assoc add {assoc_type} 2 {2 * to_id}")
    for flags, expected in {
        "": [3, 2, 1, 0],
        "--limit 2 --offset 1": [2, 1],
        "--limit 1 --all --oldest-first": [0, 1, 2, 3],
        "--by-rank": [1, 3, 0, 2],
        "--min-rank 7": [1, 3],
        "--low 1 --high 2": [2, 1],
        "--hidden": [],
    }.items():
        assert [edge["to_id"] for edge in tao.json(f"assoc list {assoc_type} 1 {flags}")] == expected, flags
    assert "stopped at 2" in tao.run(f"assoc list {assoc_type} 1 --limit 2").err
    assert sorted(tao.json(f"assoc intersect {assoc_type} 1 {assoc_type} 2")) == [0, 2]


def test_data_cannot_steer_a_terminal_and_is_exact_in_json(tao, assoc_type, tmp_path):
    (tmp_path / "data").write_bytes(b"\x1b[2J\n\t\xff")
    tao(f"assoc add {assoc_type} 1 2 --time {2**63 - 1} --data-file", tmp_path / "data")
    assert tao(f"assoc list {assoc_type} 1") == f"2\t{2**63 - 1}\t0\t" + r"\x1b[2J\n\t\xff"
    assert tao.json(f"assoc get {assoc_type} 1 2")["data"] == {"base64": "G1sySgoJ/w=="}


def test_an_object_from_add_to_delete(tao, assoc_type):
    id_ = tao(f"object add {assoc_type} name=a=b age:=41 ok:=true", 'raw:={"base64": "AP8="}')

    def fields():
        return tao.json(f"object get {id_}")["fields"]

    assert fields() == {"name": "a=b", "age": 41, "ok": True, "raw": {"base64": "AP8="}}
    assert tao(f"object increment {id_} age --by -2") == "39"
    assert "must be numbers" in tao.error(f"object increment {id_} name")
    tao(f"object update {id_} name=42 --remove raw --remove ok")
    assert fields() == {"name": "42", "age": 39}
    assert tao(f"object get {id_}").splitlines()[1:] == ["  name=42", "  age:=39"]
    tao(f"object update {id_} x:=0.5 --replace")
    assert fields() == {"x": 0.5}

    assert tao.error(f"object add {assoc_type} --id {id_}").startswith("CONFLICT")
    version = tao.json(f"object put {id_} {assoc_type} --expires-at {2**45}")["version"]
    [found] = map(json.loads, tao(f"object scan {assoc_type} --json").splitlines())
    assert (found["id"], found["version"], found["expires_at"]) == (int(id_), version, 2**45)
    assert tao.error(f"object delete {id_} --if-version {version + 1}").startswith("CONFLICT")
    assert tao(f"object delete {id_}") == "deleted"
    for command in (f"get {id_}", f"update {id_} a=b", f"increment {id_} n"):
        assert tao.error(f"object {command}") == "no such object"


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("assoc add 1 2", "TO"),
        ("assoc add 1 2 x", "TO"),
        ("assoc add 1 2 3 --rnak 4", "--rnak"),
        (f"assoc add 1 {2**63} 3", "64"),
        (f"assoc add 1 2 3 --rank {2**31}", "rank"),
        (f"assoc count {2**31} 2", "32 bits"),
        ("assoc count nameless 2", "no type is named 'nameless'"),
        ("assoc list 1 2 --by-rank --low 5", "BY_RANK"),
        ("assoc list 1 2 --limit -1", "--limit"),
        ("assoc change-type 1 2 3 1", "newType"),
        ("object add 1 name", "name=text"),
        ("object add 1 n:=[1]", "field 'n'"),
        (f"object add 1 n:={2**63}", "'n'"),
        ("object add 1 --ttl-ms 0", "ttlMs"),
        ("object add 1 --id 1 --near 2", "nearId"),
        ("object increment 1 n --by true", "--by"),
    ],
)
def test_bad_input_gets_one_line_that_names_the_cause(tao, command, cause):
    assert cause in tao.error(command)
