"""`--request-id`, on every command that writes with one call."""

import json
from contextlib import closing
from uuid import uuid4

import pytest

from tao import Denied
from tao.messages.public import AssocTypesReply
from tests.client.scripted import ScriptedNode
from tests.support.commands import Commands

EDGE_COMMANDS = ["add", "delete", "touch", "hide", "restore", "set-data --data x"]
COMMANDS = [
    *(f"assoc {name} 1 2 3" for name in EDGE_COMMANDS),
    *("assoc rank 1 2 3 4", "assoc change-type 1 2 3 4", "assoc recount 1 2", "assoc pop 1 2"),
    *("assoc clear 1 2 --yes", "purge 2 --yes", "batch writes.jsonl"),
    *("object add 1", "object put 2 1", "object update 2", "object update 2 --replace"),
    *("object increment 2 n", "object delete 2"),
]
WRITES = ("writeBatch", "popAssocs", "clearAssocs", "purge")


@pytest.mark.parametrize("command", COMMANDS)
def test_the_id_reaches_the_node(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "writes.jsonl").write_text(json.dumps({"action": "REMOVE", "id": 2}))
    with closing(ScriptedNode()) as node:
        node.always = dict.fromkeys(WRITES, Denied("seen")) | {"getAssocTypes": AssocTypesReply([])}
        assert "seen" in Commands("--server", node.address).run(f"{command} --request-id job-7").err
    assert [call.args.request.request_id for call in node.calls() if call.name in WRITES] == [b"job-7"]


def test_an_id_that_cannot_be_honoured_is_refused(server):
    tao = Commands("--server", server.address)
    assert "1 to 64 bytes" in tao.error(f"object delete 2 --request-id {'x' * 65}")
    assert "--incoming" in tao.error("purge 2 --yes --incoming --request-id job-7")


def test_a_command_that_is_run_again_takes_effect_once(server):
    tao, request_id = Commands("--server", server.address), uuid4().hex
    id_ = tao(f"object add 1 --request-id {request_id}-a")
    assert tao(f"object add 1 --request-id {request_id}-a") == id_
    assert [tao(f"object increment {id_} n --request-id {request_id}-{key}") for key in "bbc"] == list("112")
    assert "INVALID_ARGUMENT" in tao.error(f"object delete {id_} --request-id {request_id}-b")
