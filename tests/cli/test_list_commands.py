"""`tao assoc combine`, `pop`, `clear` and `set-data`, `tao batch` and `tao purge`, against a real node."""

import json

import pytest

from tests.support.commands import Commands


@pytest.fixture
def tao(server):
    return Commands("--server", server.address)


def test_lists_are_combined_popped_and_cleared(tao, assoc_type):
    for from_id, to_id in [(1, 5), (1, 6), (1, 7), (-2, 6), (-2, 7), (3, 7)]:
        assert tao.json(f"assoc add {assoc_type} {from_id} {to_id}")["created"]
    one, two, three = (f"{assoc_type}:{from_id}" for from_id in (1, -2, 3))
    assert tao(f"assoc combine --all-of {one} --all-of {two} --none-of {three}") == "6"
    assert "TYPE:FROM" in tao.error("assoc combine --any-of 7")
    tao(f"assoc set-data {assoc_type} 1 5 --data job")
    assert tao.error(f"assoc set-data {assoc_type} 1 9 --data job") == "no such edge"
    assert [(edge["to_id"], edge["data"]) for edge in tao.json(f"assoc pop {assoc_type} 1")] == [(5, "job")]
    assert not tao.json(f"assoc clear {assoc_type} 1 --dry-run")["applied"]
    assert tao.json(f"assoc clear {assoc_type} 1 --yes")["removed"] == 2


def test_a_batch_from_a_file(tao, assoc_type, tmp_path):
    edge = {"action": "put", "assoc_type": assoc_type, "from_id": 1}
    lines = [edge | {"to_id": 1, "data": "é"}, edge | {"to_id": 2, "if_version": 99}]
    (file := tmp_path / "writes.jsonl").write_text("\n".join(map(json.dumps, lines)))
    assert tao.error("batch --atomic", file).startswith("CONFLICT: edges[1]")
    done = tao.run("batch", file)
    assert done.status == 1 and done.out.startswith("line 1: created\nline 2: CONFLICT")
    for bad in ("[", '{"action": "FLY"}', '{"action": "PUT", "colour": 1}'):
        file.write_text(f"\n{bad}")
        assert "line 2" in tao.error("batch", file)


def test_a_purge_says_what_may_remain_and_can_scan_for_it(sqlite_url, start_node):
    Commands("--db", sqlite_url)("init")
    tao = Commands("--server", start_node(sqlite_url).address)
    Commands("--db", sqlite_url)("type set 1 --inverse 2")
    for edge in ("1 -5 8", "1 9 -5", "7 -5 8", "6 9 -5", "6 9 8"):
        tao(f"assoc add {edge}")
    tao("object put -5 1")
    assert "Edges to -5 may remain in these types, which have no inverse: 6, 7." in tao("purge -5 --dry-run")
    assert tao.json("purge -5 --yes")["removed"] == 3 and tao("assoc count 6 9") == "2"
    assert tao.json("purge -5 --yes --incoming")["incoming_removed"] == 1
    assert [tao(f"assoc count {each}") for each in ("6 9", "1 9", "2 8")] == ["1", "0", "0"]
