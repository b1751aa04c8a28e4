"""The walks in tao. Each is sent to the node of its first id's shard, as a client that routes would."""

import socket
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import tao
from benchmarks.measuring.encoding import Exchange
from benchmarks.measuring.holds import WATCHED
from benchmarks.measuring.meters import WrongReply
from benchmarks.parts.walks.graph import (
    COMMENTS,
    FRIENDS,
    LIKED_BY,
    PAGE_COMMENTS,
    POSTED,
    SUGGESTIONS,
    TIMELINE_ROWS,
    WRITTEN_BY,
    SocialGraph,
)
from benchmarks.systems.servers import Lab, connect, store
from tao.client.requests.calls import READ_BATCH
from tao.messages.public import ReadRequest
from tao.model.slots import SLOT_COUNT, slot_of
from tests.support import NodeProcess, run_tao, wait_until


@contextmanager
def cluster(lab: Lab, shards: int, graph: SocialGraph, types: Iterable[int]) -> Iterator[list[NodeProcess]]:
    """A node for each shard. The audit is off, since it would count towards MySQL's CPU."""
    with lab.database() as url, ExitStack() as stack:
        run_tao("init", "--db", url, "--shards", shards)
        nodes = [
            stack.enter_context(NodeProcess(url, shard=f"s{number}", program=WATCHED, audit_per_s=0))
            for number in range(shards)
        ]
        with connect(nodes[0]) as client:
            wait_until(
                lambda: sum(each.leader for each in client.cluster_map().nodes) == shards, "the leaders"
            )
        # In the order of the table's key, which MySQL inserts fastest.
        edges = sorted((slot_of(edge[1]), *edge) for each in types for edge in graph.edges(each))
        store(nodes[0], (tao.EdgeWrite(tao.EdgeAction.PUT, *edge[1:4], time=edge[4]) for edge in edges))
        if COMMENTS in types:
            put = tao.ObjectAction.PUT
            store(nodes[0], (tao.ObjectWrite(put, id_, 1, fields) for id_, fields in graph.objects.items()))
        yield nodes


def in_first_half(ids: list[int]) -> list[int]:
    """Those that s0 has, of two shards."""
    return [each for each in ids if slot_of(each) < SLOT_COUNT // 2] or ids


def timeline(reader: int, friends: int = FRIENDS, posted: int = POSTED) -> tao.Walk:
    return tao.walk(reader).out(friends).out(posted).newest(TIMELINE_ROWS)


def may_know(reader: int) -> tao.Walk:
    return (
        tao.walk(reader)
        .out(FRIENDS)
        .out(FRIENDS)
        .not_in(FRIENDS, reader)
        .without(reader)
        .most_paths(SUGGESTIONS)
    )


def page(post: int) -> tao.Walk:
    author = tao.each().out(WRITTEN_BY).newest(1).with_object()
    comments = tao.each().out(COMMENTS).newest(PAGE_COMMENTS).with_object().with_count(LIKED_BY)
    counted = tao.walk(post).with_object().with_count(LIKED_BY).with_count(COMMENTS)
    return counted.with_rows("comments", comments.with_rows("author", author))


def as_timeline(rows: list[tao.WalkRow]) -> list:
    return [(row.time, row.id, row.via) for row in rows]


def as_suggestions(rows: list[tao.WalkRow]) -> list:
    return [(row.id, row.paths) for row in rows]


def as_page(rows: list[tao.WalkRow]) -> tuple:
    [post] = rows
    shown = [
        (row.object.fields, row.counts[LIKED_BY], row.rows["author"][0].object.fields)
        for row in post.rows["comments"]
    ]
    return post.object.fields, post.counts[LIKED_BY], post.counts[COMMENTS], shown


def record(
    node: NodeProcess, walk: Callable[[int], tao.Walk], read: Callable[[list], Any], answers: dict[int, Any]
) -> list[Exchange]:
    """Checks each walk's reply, and keeps its bytes for the load generator to expect."""
    exchanges = []
    with socket.create_connection((node.host, node.port), 30) as link, link.makefile("rb") as replies:
        for start, answer in answers.items():
            request = READ_BATCH.encode(0, (ReadRequest([tao.Query(walk=walk(start).as_query())]),))
            link.sendall(request)
            size = replies.read(4)
            reply = size + replies.read(int.from_bytes(size))
            if read(tao.WalkRow.from_wire(READ_BATCH.decode(reply).results[0])) != answer:
                raise WrongReply(f"tao gave a wrong answer to {walk(start)}")
            exchanges.append((request, reply))
    return exchanges
