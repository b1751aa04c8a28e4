"""Each cached call alone against its Redis command, and the four transports against each other."""

import random
from functools import partial

from benchmarks.figures import Findings, Round, alternate, ratios
from benchmarks.load import Exchange, Target, resp, run_round, thrift_exchange
from benchmarks.lookaside import list_key, member
from benchmarks.servers import ASSOC_TYPE, NEWEST_MS, Lab, RedisServer, edge_writes, store
from tao.values import pack_fields, to_values
from tao.wire.messages import ObjectAction, ObjectWrite
from tests.support import NodeProcess
from tests.support.raw import idl

CONNECTIONS = 32
EDGES = 200
ROUND_S = 1.0
MEASURES = ("per_cpu_second", "per_second", "p50_us", "p99_us", "server_busy", "client_busy")
TARGETS = {"listAssoc of 50": 1.0, "listAssoc of 200": 1.6, "getAssocCount": 0.7, "isAssoc": 0.7}
FIELDS = {"name": "a name of usual length", "visits": 12345}
TRANSPORTS = {
    "compact, unframed": {"compact": True, "framed": False},
    "compact, framed": {"compact": True},
    "binary, unframed": {"framed": False},
    "binary, framed": {},
}


def random_lists(count: int) -> dict[int, list[int]]:
    """toIds by fromId, newest first. Ids use all of their bytes, which is the worst case for compact."""
    ids, seeded = range(1, 2**62), random.Random(0)
    return {from_id: seeded.sample(ids, EDGES) for from_id in seeded.sample(ids, count)}


def store_lists(node: NodeProcess, redis: RedisServer, lists: dict[int, list[int]]) -> None:
    store(node, (write for from_id, to_ids in lists.items() for write in edge_writes(from_id, to_ids)))
    with redis.connect() as client:
        for from_id, to_ids in lists.items():
            scores = {member(to_id): NEWEST_MS - age for age, to_id in enumerate(to_ids)}
            client.zadd(list_key(ASSOC_TYPE, from_id), scores)


def run(lab: Lab) -> Findings:
    lists = random_lists(lab.sized(500, least=4))
    findings = Findings()
    with lab.node() as node, RedisServer() as redis:
        store_lists(node, redis, lists)
        with redis.connect() as client:
            client.mset({_count_key(from_id): EDGES for from_id in lists})
        objects = _store_objects(node, redis, list(lists))
        ours = partial(Target, "tao", node.port, [node.pid])
        theirs = partial(Target, "Redis", redis.port, [redis.pid])
        calls = {}
        for (title, command), pairs in (_list_calls(lists) | {("An object", "GET"): objects}).items():
            mine, others = zip(*pairs, strict=True)
            calls[title] = _measure(lab, node, {"tao": ours(mine), command: theirs(others)})
            if title in TARGETS:
                measured = ratios(*calls[title].values(), "per_cpu_second")
                findings.at_least(f"Cached {title}, times Redis {command}", measured, TARGETS[title])
        targets = {
            name: ours([_list_assoc(from_id, to_ids[:50], **options) for from_id, to_ids in lists.items()])
            for name, options in TRANSPORTS.items()
        }
        transports = _measure(lab, node, targets)
    for name, bound in (("binary, unframed", 1.1), ("compact, framed", 2), ("compact, unframed", 2)):
        cost = ratios(transports["binary, framed"], transports[name], "per_cpu_second")
        findings.at_most(f"CPU for {name}, times binary, framed", cost, bound)
    findings.blocks.append(
        f"{len(lists)} lists of {EDGES} edges, {CONNECTIONS} connections, no pipelining, every read a hit."
    )
    findings.compare(calls, *MEASURES)
    findings.compare({"listAssoc of 50": transports}, *MEASURES)
    return findings


def _measure(lab: Lab, node: NodeProcess, targets: dict[str, Target]) -> dict[str, list[Round]]:
    for target in targets.values():
        run_round(target, CONNECTIONS)
    fills = node.counters()["fills"]
    seconds = ROUND_S * min(1, lab.scale * 5)
    sides = {name: partial(run_round, target, CONNECTIONS, seconds) for name, target in targets.items()}
    rounds = alternate(sides, lab.rounds)
    if missed := node.counters()["fills"] - fills:
        raise RuntimeError(f"{missed} reads missed the cache, so the figures are not of cached reads")
    return rounds


def _list_assoc(from_id: int, page: list[int], **transport: bool) -> Exchange:
    return thrift_exchange("listAssoc", (ASSOC_TYPE, from_id, 0, len(page)), page, **transport)


def _list_calls(lists: dict[int, list[int]]) -> dict[tuple[str, str], list[tuple[Exchange, Exchange]]]:
    """By (call, Redis's command): the same question about each list, put to tao and to Redis."""
    calls: dict[tuple[str, str], list[tuple[Exchange, Exchange]]] = {}
    from_ids = list(lists)

    def add(title: str, ours: Exchange, command: str, arguments: list[bytes], answer: object) -> None:
        theirs = resp([command.encode(), *arguments]), resp(answer)
        calls.setdefault((title, command), []).append((ours, theirs))

    for index, (from_id, to_ids) in enumerate(lists.items()):
        key, members, head = list_key(ASSOC_TYPE, from_id), list(map(member, to_ids)), (ASSOC_TYPE, from_id)
        for limit in (50, EDGES):
            page = _list_assoc(from_id, to_ids[:limit])
            add(f"listAssoc of {limit}", page, "ZREVRANGE", [key, b"0", b"%d" % (limit - 1)], members[:limit])
        add("getAssocCount", thrift_exchange("getAssocCount", head, EDGES), "ZCARD", [key], EDGES)
        age = index % EDGES
        found = thrift_exchange("isAssoc", (*head, to_ids[age]), True)
        add("isAssoc", found, "ZSCORE", [key, members[age]], b"%d" % (NEWEST_MS - age))
        high, low = NEWEST_MS - 20, NEWEST_MS - 69
        between = thrift_exchange("getAssocTimeRange", (*head, high, low, 100), to_ids[20:70])
        bounds = [key, b"%d" % high, b"%d" % low, b"LIMIT", b"0", b"100"]
        add("getAssocTimeRange of 50", between, "ZREVRANGEBYSCORE", bounds, members[20:70])
        ranked = thrift_exchange("listAssocByRank", (*head, 0, 0, 50), to_ids[:50])
        by_score = [key, b"+inf", b"0", b"LIMIT", b"0", b"50"]
        add("listAssocByRank of 50", ranked, "ZREVRANGEBYSCORE", by_score, members[:50])
        asked = [to_ids[age], *range(-9, 0)]
        among = thrift_exchange("filterAssoc", (*head, asked), asked[:1])
        scores = [b"%d" % (NEWEST_MS - age), *[None] * 9]
        add("filterAssoc of 10", among, "ZMSCORE", [key, *map(member, asked)], scores)
        some = (from_ids[index:] + from_ids * 10)[:10]
        counts = thrift_exchange(
            "multiGetCount", (ASSOC_TYPE, some), [idl().AssocCount(id_, EDGES) for id_ in some]
        )
        add("multiGetCount of 10", counts, "MGET", [_count_key(id_) for id_ in some], [b"%d" % EDGES] * 10)
    return calls


def _count_key(from_id: int) -> bytes:
    return b"n" + list_key(ASSOC_TYPE, from_id)


def _store_objects(node: NodeProcess, redis: RedisServer, ids: list[int]) -> list[tuple[Exchange, Exchange]]:
    store(node, (ObjectWrite(ObjectAction.PUT, id_, 1, to_values(FIELDS)) for id_ in ids))
    thrift, packed, pairs = idl(), pack_fields(FIELDS), []
    with node.thrift() as client, redis.connect() as cache:
        for id_ in ids:
            request = thrift.ReadRequest([thrift.Query(graphObject=thrift.ObjectQuery(id_))])
            reply = client.readBatch(request)  # Its version and time are the server's to choose.
            if reply.results[0].graphObject.fields["name"].text != FIELDS["name"]:
                raise RuntimeError(f"object {id_} is not as it was stored: {reply}")
            cache.set(key := b"o:%d" % id_, packed)
            pairs.append(
                (thrift_exchange("readBatch", (request,), reply), (resp([b"GET", key]), resp(packed)))
            )
    return pairs
