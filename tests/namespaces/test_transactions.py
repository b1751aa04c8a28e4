"""Tokens and namespaces hold for checks, atomic reads and unique values."""

from tao import (
    Client,
    CountQuery,
    Denied,
    EdgeAction,
    EdgeWrite,
    ObjectAction,
    ObjectQuery,
    ObjectWrite,
    to_values,
)

RED = 100


def check_value(object_type):
    return ObjectWrite(ObjectAction.CHECK_VALUE, None, object_type, to_values({"name": "free"}), if_version=0)


def test_a_token_checks_finds_and_reads_only_what_it_may_read(teams):
    teams.admin(f"index add {RED} name --yes")
    red = teams.at(teams.follower, "red")
    red.put_object(7, RED, {"name": "a"})
    edge_check = EdgeWrite(EdgeAction.CHECK, RED, 1, 2, if_version=0)
    object_check = ObjectWrite(ObjectAction.CHECK, 7, if_exists=True)
    calls = {
        "edges": lambda graph: graph.read_batch([CountQuery(RED, 1), CountQuery(RED, 2)], atomic=True),
        "edge check": lambda graph: graph.write_batch([edge_check], atomic=True),
        "object": lambda graph: graph.read_batch([ObjectQuery(8), ObjectQuery(7)], atomic=True, strong=True),
        "object check": lambda graph: graph.write_batch([], [object_check], atomic=True),
        "value check": lambda graph: graph.write_batch([], [check_value(RED)], atomic=True),
        "find": lambda graph: graph.find_object(RED, "name", "a"),
        "find nothing": lambda graph: graph.find_object(RED, "name", "free"),
        "write": lambda graph: graph.write_batch(
            [edge_check, EdgeWrite(EdgeAction.PUT, RED, 3, 4)], atomic=True
        ),
        "request id": lambda graph: graph.write_batch([edge_check], atomic=True, request_id="r"),
        "plain check": lambda graph: graph.write_batch([edge_check]),
    }

    def allowed(token):
        names = set(calls)
        with Client(teams.follower.address, token=token, discover=False) as graph:
            for name, call in calls.items():
                try:
                    call(graph)
                except Denied:
                    names.remove(name)
        return names

    writes = {"write", "request id", "plain check"}
    assert allowed(teams.tokens["red"]) == set(calls)
    assert allowed(teams.tokens["blue"]) == allowed(teams.tokens["default"]) == set()
    assert allowed(teams.admin("token create reader --read-only --namespace red")) == set(calls) - writes
    assert allowed(teams.admin(f"token create edges --type {RED}")) == {"edges", "edge check", *writes}
