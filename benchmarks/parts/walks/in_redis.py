"""The walks in Redis, each in the ways that cost its server least. The client's work is not counted.

Redis has the same lists and objects as tao, and each list's count as a string, so that one MGET reads many.
So is a comment's author. Nothing else is computed in advance. Its small collections are set to stay compact,
which makes them faster to read.
"""

import socket
from collections import Counter
from collections.abc import Callable, Iterable
from heapq import nlargest
from typing import Any

import hiredis
from msgspec import msgpack

from benchmarks.measuring.encoding import Exchange, resp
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
from benchmarks.systems.lookaside import member
from benchmarks.systems.servers import RedisServer


def _key(kind: int, id_: bytes) -> bytes:
    """Short, since a walk sends hundreds. The kind is a type, or one of the three below."""
    return bytes([kind]) + id_


_OBJECT, _TEMPORARY, _COUNT_OF = 100, 101, 200


def load(server: RedisServer, graph: SocialGraph, types: Iterable[int]) -> None:
    with server.connect() as client, client.pipeline(transaction=False) as pipe:
        # Before version 7.2, Redis has this setting for sorted sets alone.
        for setting in client.config_get("*set-max-listpack-entries"):
            client.config_set(setting, 512)
        for assoc_type in types:
            for from_id, edges in graph.lists(assoc_type).items():
                id_, scores = member(from_id), {member(to_id): time for time, to_id in edges}
                pipe.set(_key(_COUNT_OF + assoc_type, id_), len(edges))
                if assoc_type == WRITTEN_BY:
                    pipe.set(_key(assoc_type, id_), *scores)
                elif assoc_type == FRIENDS:
                    pipe.sadd(_key(assoc_type, id_), *scores)
                else:
                    pipe.zadd(_key(assoc_type, id_), scores)
            pipe.execute()
        if COMMENTS in types:
            client.mset(
                {_key(_OBJECT, member(id_)): msgpack.encode(each) for id_, each in graph.objects.items()}
            )


class Recording:
    """Makes round trips, and keeps their bytes for the load generator to repeat."""

    def __init__(self, link: socket.socket) -> None:
        self.exchanges: list[Exchange] = []
        self._link = link

    def __call__(self, *commands: list) -> list[Any]:
        words = [
            [each if isinstance(each, bytes) else str(each).encode() for each in command]
            for command in commands
        ]
        request, reply, reader, answers = b"".join(map(resp, words)), bytearray(), hiredis.Reader(), []
        self._link.sendall(request)
        while len(answers) < len(commands):
            if (answer := reader.gets()) is not False:
                answers.append(answer)
            elif received := self._link.recv(1 << 20):
                reader.feed(received)
                reply += received
            else:
                raise WrongReply("Redis closed the connection")
        self.exchanges.append((request, bytes(reply)))
        return answers


Way = Callable[[Recording, SocialGraph, int], bool]  # Makes one walk, and says whether its answer was right.


def record(server: RedisServer, way: Way, graph: SocialGraph, starts: list[int]) -> list[Exchange]:
    with socket.create_connection(("127.0.0.1", server.port), 30) as link:
        ask = Recording(link)
        if not all(way(ask, graph, start) for start in starts):
            raise WrongReply(f"{server.name} gave a wrong answer by {way.__name__}")
    return ask.exchanges


def _number(id_: bytes) -> int:
    return int.from_bytes(id_, signed=True)


def _scored(answer: list[bytes]) -> list[tuple[int, int]]:
    return [(int(score), _number(id_)) for id_, score in zip(answer[::2], answer[1::2], strict=True)]


def heads_first(ask: Recording, graph: SocialGraph, reader: int) -> bool:
    """Each friend's newest post, and then more from only those whose newest is among the first 50."""
    [friends] = ask(["SMEMBERS", _key(FRIENDS, member(reader))])
    heads = ask(*(["ZRANGE", _key(POSTED, friend), 0, 0, "REV", "WITHSCORES"] for friend in friends))
    best = nlargest(
        TIMELINE_ROWS, ((*_scored(head)[0], friend) for head, friend in zip(heads, friends, strict=True))
    )
    low = best[-1][0] if len(best) == TIMELINE_ROWS else "-inf"
    options = ["BYSCORE", "REV", "LIMIT", 0, TIMELINE_ROWS, "WITHSCORES"]
    more = ask(*(["ZRANGE", _key(POSTED, friend), f"({time}", low, *options] for time, _, friend in best))
    posts = [
        (*post, _number(friend))
        for (time, first, friend), rest in zip(best, more, strict=True)
        for post in [(time, first), *_scored(rest)]
    ]
    return nlargest(TIMELINE_ROWS, posts) == graph.timeline(reader)


def zunionstore(ask: Recording, graph: SocialGraph, reader: int) -> bool:
    """Redis orders ties in its own way, so only the counts are compared."""
    me, union = member(reader), _key(_TEMPORARY, member(reader))
    [friends] = ask(["SMEMBERS", _key(FRIENDS, me)])
    _, _, best, _ = ask(
        ["ZUNIONSTORE", union, len(friends), *(_key(FRIENDS, friend) for friend in friends)],
        ["ZREM", union, me, *friends],
        ["ZRANGE", union, 0, SUGGESTIONS - 1, "REV", "WITHSCORES"],
        ["DEL", union],
    )
    mutual = graph.mutual_friends(reader)
    counts = [count for _, count in graph.suggestions(reader)]
    return [count for count, _ in _scored(best)] == [mutual[id_] for _, id_ in _scored(best)] == counts


def counting_in_the_client(ask: Recording, graph: SocialGraph, reader: int) -> bool:
    [friends] = ask(["SMEMBERS", _key(FRIENDS, member(reader))])
    counts = Counter(
        each for theirs in ask(*(["SMEMBERS", _key(FRIENDS, id_)] for id_ in friends)) for each in theirs
    )
    for known in (member(reader), *friends):
        del counts[known]
    return {_number(id_): count for id_, count in counts.items()} == graph.mutual_friends(reader)


def three_mgets(ask: Recording, graph: SocialGraph, post: int) -> bool:
    id_, of_comment = member(post), (_OBJECT, _COUNT_OF + LIKED_BY, WRITTEN_BY)
    (fields, likes, count), comments = ask(
        ["MGET", _key(_OBJECT, id_), _key(_COUNT_OF + LIKED_BY, id_), _key(_COUNT_OF + COMMENTS, id_)],
        ["ZRANGE", _key(COMMENTS, id_), 0, PAGE_COMMENTS - 1, "REV", "WITHSCORES"],
    )
    [found] = ask(["MGET", *(_key(kind, comment) for comment in comments[::2] for kind in of_comment)])
    [authors] = ask(["MGET", *(_key(_OBJECT, author) for author in found[2::3])])
    shown = zip(
        map(msgpack.decode, found[::3]), map(int, found[1::3]), map(msgpack.decode, authors), strict=True
    )
    return (msgpack.decode(fields), int(likes), int(count), list(shown)) == graph.page(post)
