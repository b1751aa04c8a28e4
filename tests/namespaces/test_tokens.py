"""A token that is limited to a namespace reaches nothing outside it."""

import asyncio

import pytest

from tao import Denied, EdgeAction, EdgeWrite, ErrorCode, ObjectAction, ObjectQuery, ObjectWrite
from tao.catalog.setup import open_catalog
from tao.catalog.types import save_type
from tao.messages import public as m
from tao.model.types.edge_types import TypeRecord
from tao.net.addresses import parse_address
from tao.wire.framing import FRAMED_BINARY
from tests.follower.access.examples import PEER, PUBLIC, arguments, code_of
from tests.follower.server.serving import RawClient

RED, BLUE = 100, 200
on_each_database = pytest.mark.parametrize(
    "teams", ["sqlite_url", pytest.param("mysql_url", marks=pytest.mark.mysql)], indirect=True
)


def test_every_call_is_refused_across_namespaces(teams):
    async def denied(node, name, assoc_type):
        client = RawClient(*await asyncio.open_connection(*parse_address(node.address)), FRAMED_BINARY)
        reply = await client.call("authenticate", m.AuthenticateRequest(teams.tokens[name]))
        assert (reply.token_namespace, reply.types) == (name, None)
        calls = [call for call in PUBLIC + PEER for _ in range(2)]  # The second may be a hit.
        codes = [(call, code_of(await client.call(call, *arguments(call, assoc_type)))) for call in calls]
        client.writer.close()
        assert {code for _, code in codes} == {None, "DENIED"} and codes[::2] == codes[1::2]
        return {call for call, code in codes if code}

    teams.admin(f"feed enable --type {BLUE} --type 99")
    about_no_type = {"getClusterMap", "getNodeStats", "getAssocTypes", "purge", "getTop"}
    for node in teams.nodes:
        assert asyncio.run(denied(node, "blue", BLUE)) == {"getHotKeys", *PEER}
        assert asyncio.run(denied(node, "default", 99)) == {"getHotKeys", *PEER}
        for name, foreign in [("red", BLUE), ("red", RED - 1), ("default", RED)]:
            assert asyncio.run(denied(node, name, foreign)) == {*PUBLIC, *PEER} - about_no_type


@on_each_database
def test_anothers_object_can_be_neither_read_nor_changed_by_its_id(teams):
    owner = teams.at(teams.leader, "blue")
    owner.put_object(7, BLUE, {"n": 1})
    before = owner.get_object(7)
    writes = [
        ObjectWrite(action, 7, RED if action in (ObjectAction.ADD, ObjectAction.PUT) else None, **more)
        for action in ObjectAction
        for more in ({}, {"if_version": 1}, {"in_namespace": "blue"})
        if action < ObjectAction.CHECK or (action == ObjectAction.CHECK and "if_version" in more)
    ]
    for node in teams.nodes:
        red = teams.at(node, "red")
        for strong in (False, False, True):
            with pytest.raises(Denied, match="object 7 is in another namespace"):
                red.read_batch([ObjectQuery(8), ObjectQuery(7)], strong=strong)
        results = red.write_batch((), writes).objects
        results += [red.write_batch((), [each]).objects[0] for each in writes]
        assert {(each.error.code, each.id, each.version) for each in results} == {(ErrorCode.DENIED, 0, 0)}
        with pytest.raises(Denied):
            red.write_batch([EdgeWrite(EdgeAction.PUT, RED, 7, 1)], [writes[3]], atomic=True)
        assert red.get_assoc_count(RED, 7, strong=True) == 0
    held = {each.name: each.counters["cache_entries"] for each in red.node_stats().namespaces}
    assert held["blue"] == 0 and owner.get_object(7, strong=True) == before


def test_its_own_objects_and_edges_cannot_be_sent_across(teams):
    red = teams.at(teams.follower, "red")
    red.put_object(1, RED, {"n": 1})
    red.put_object(1, RED + 99, {"n": 2})
    red.add_assoc(RED, 1, 2)
    for write in (
        ObjectWrite(ObjectAction.PUT, 1, BLUE),
        ObjectWrite(ObjectAction.ADD, object_type=BLUE),
        EdgeWrite(EdgeAction.CHANGE_TYPE, RED, 1, 2, new_type=BLUE),
    ):
        with pytest.raises(Denied, match="type 200, which is outside namespace red"):
            red.write_batch(*([[write]] if isinstance(write, EdgeWrite) else [[], [write]]))
    assert [each.object_type for each in red.scan_objects(RED + 99)] == [RED + 99]
    assert red.get_object(1).fields == {"n": 2} and red.get_object(2) is None


def test_a_purge_is_refused_whole_if_anything_of_the_id_is_anothers(teams):
    red, blue = (teams.at(teams.follower, name) for name in ("red", "blue"))
    for id_ in (1, 2, 3):
        red.add_assoc(RED, id_, 9)
    blue.add_assoc(BLUE, 1, 9)
    blue.put_object(2, BLUE, {})
    red.put_object(3, RED, {})
    for id_ in (1, 2):
        with pytest.raises(Denied, match="outside namespace red"):
            red.purge(id_)
    assert red.purge(3) == 1 and red.get_object(3) is None
    assert [red.get_assoc_count(RED, id_) for id_ in (1, 2, 3)] == [1, 1, 0]
    assert red.assoc_types(1) == red.assoc_types() == [RED]


def test_an_open_connection_follows_a_change_of_types(teams):
    red, rest = (teams.at(teams.follower, name) for name in ("red", "default"))
    rest.add_assoc(5, 1, 2)
    teams.admin("namespace set red --types 5")
    assert red.list_assoc(5, 1, 0, 9) == [2] and rest.get_assoc_count(RED, 1) == 0
    for client, lost in [(red, RED), (rest, 5)]:
        with pytest.raises(Denied):
            client.get_assoc_count(lost, 1)


def test_a_pair_that_an_older_command_declared_across_namespaces_is_closed_to_both(teams):
    with open_catalog(teams.leader.db_url) as catalog:
        for record in (TypeRecord(RED, None, BLUE, True), TypeRecord(BLUE, None, RED)):
            catalog.write(lambda db, record=record: save_type(db, record))
    teams.admin("token create another")  # So that the nodes read the catalog.
    for name, assoc_type in [("red", RED), ("blue", BLUE)]:
        with pytest.raises(Denied):
            teams.at(teams.leader, name).add_assoc(assoc_type, 1, 2)
        assert teams.at(teams.leader, name).add_assoc(assoc_type + 1, 1, 2)
    assert any("an inverse crosses namespaces" in each for each in teams.admin.json("status")["warnings"])
