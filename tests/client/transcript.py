"""Prints what the clients send and give for odd arguments and damaged replies, one line for each."""

import asyncio
import inspect
import sys
from contextlib import closing

import tao
from tao.client.requests import calls
from tao.messages import public as m
from tao.wire import replies
from tao.wire.codec.kinds import FRAMED
from tests.client.scripted import ScriptedNode


class Index:
    def __index__(self):
        return 7

    def __repr__(self):
        return "Index()"


EXTREMES = [sign * 2**bits + step for bits in (31, 63) for sign in (1, -1) for step in (-1, 0)]
ODD = [*EXTREMES, 2**200, 0, True, Index(), 1.5, "1", "\ud800", b"1", bytearray(b"1"), None, [1], [None], {}]
USES = {
    "list_assoc": {"assoc_type": 1, "from_id": 2, "offset": 0, "limit": 9, "strong": False, "ticket": None},
    "filter_assoc": {"assoc_type": 1, "from_id": 2, "to_ids": [3]},
    "multi_get_count": {"assoc_type": 1, "from_ids": [2]},
    "page_assocs": {"assoc_type": 1, "from_id": 2, "cursor": None, "order": 1},
    "get_object": {"id": 1},
    "put_assoc": {"assoc_type": 1, "from_id": 2, "to_id": 3, "data": b"", "rank": 0, "hidden": False},
    "put_object": {"id": 1, "object_type": 2, "fields": {}},
}
OBJECT = m.GraphObject(
    -(2**63), 2**31 - 1, 0, 1, tao.to_values({"a": "é", "b": 0.5, "c": True, "d": b"\xff"})
)
REPLIES = [
    (calls.LIST_ASSOC, [2**63 - 1, -(2**63)]),
    (calls.LIST_ASSOC, tao.Overloaded("busy")),
    (calls.READ_BATCH, m.ReadReply([m.QueryResult(graph_object=OBJECT)], False)),
    (calls.READ_BATCH, tao.Denied("no")),
]


def outcome(function, *args, **kwargs):
    try:
        return ascii(function(*args, **kwargs))
    except (tao.TaoError, calls.BadReply, ConnectionError) as error:
        return ascii(error)
    except (TypeError, AttributeError, UnicodeError) as error:  # Cython words these in its own way.
        return type(error).__name__


def arguments_in(call):
    if call.name == "writeBatch":
        call.args.request.attempt = None  # Its id and its expiry differ from run to run.
    return call.args


def print_calls(client_class):
    with closing(ScriptedNode()) as node, asyncio.Runner() as runner:
        node.always = {"listAssoc": EXTREMES[:4], "filterAssoc": {3}, "multiGetCount": [m.AssocCount(2, 1)]}
        client = client_class(node.address)

        def call(name, **arguments):
            result = getattr(client, name)(**arguments)
            return runner.run(result) if inspect.iscoroutine(result) else result

        for name, usual in USES.items():
            for argument in usual:
                for value in ODD:
                    node.received.clear()
                    given = outcome(call, name, **usual | {argument: value})
                    print(name, argument, ascii(value), given, ascii(list(map(arguments_in, node.calls()))))
        call("close")


def print_replies():
    for call, value in REPLIES:
        asked = replies.Call(call.name, 1, False, FRAMED, 0)
        whole = bytes(asked.failure(value) if isinstance(value, tao.TaoError) else asked.success(value))
        for at in range(len(whole)):
            for reply in (
                whole[:at],
                *(whole[:at] + bytes([byte]) + whole[at + 1 :] for byte in (0, 12, 255)),
            ):
                end = outcome(calls.frame_end, bytearray(reply), 0, len(reply))
                print(call.name, reply.hex(), end, outcome(call.decode, reply))


def main():
    print("source" if calls.__file__.endswith(".py") else "compiled", file=sys.stderr)
    print_calls(tao.Client)
    print_calls(tao.AsyncClient)
    print_replies()
