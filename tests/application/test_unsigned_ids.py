"""`unsigned_ids=True`: no id changes on its way back, and nothing else is taken for an id."""

import asyncio
import inspect
from contextlib import closing
from copy import deepcopy
from typing import TypeVar, get_args, get_type_hints

import pytest

import tao
from tao import EdgeAction, EdgeWrite, ObjectAction, ObjectWrite
from tao.client.methods.base import operation
from tao.client.methods.unsigned_ids import GIVES_BARE_IDS, NAMES_OF_LISTS
from tao.client.requests.steps import Steps
from tao.messages import public
from tao.messages.ids import ID_NAMES
from tao.messages.schema import Kind, Record, fields_of
from tao.model.slots import slot_of
from tests.client.conftest import Awaited
from tests.client.scripted import ScriptedNode
from tests.support.commands import Commands
from tests.support.waiting import wait_until

R = TypeVar("R")

MIDDLE, LAST = 2**63, 2**64 - 1
TO_IDS = [0, MIDDLE - 1, MIDDLE, LAST]

# Each i64 of the IDL, and each int of a method, is either here or converted.
FIELDS_THAT_ARE_NO_IDS = set(
    """counts edges hits lists micros paths
    cache_quota clock_ms count counters created_at expires_at expires_ms high if_version integer lag_ms
    list_version lost_commits_ms low max_message removed removed_before tie_breakers time total ttl_ms
    value_version version""".split()  # noqa: SIM905
)
PARAMETERS_THAT_ARE_NO_IDS = set(
    """assoc_type assoc_types by created_at expires_at fields high if_version limit low max_hops min_rank
    new_type object_type object_types offset other_type page_size part rank time ttl_ms value""".split()  # noqa: SIM905
)
GIVES_OTHER_INTS = {"assoc_types", "clear_assocs", "get_assoc_count", "increment", "purge"}
# Public, but made by neither decorator.
PLAIN_METHODS = {"adopt_ticket", "close", "ticket", "transaction", "watch"}


@pytest.fixture(params=["blocking", "asyncio"])
def connect(request):
    with asyncio.Runner() as runner:

        def make(node, **options):
            if request.param == "blocking":
                return closing(tao.Client(node.address, unsigned_ids=True, **options))
            return closing(Awaited(runner, tao.AsyncClient(node.address, unsigned_ids=True, **options)))

        yield make


@pytest.fixture
def graph(connect, server):
    with connect(server) as client:
        yield client


@pytest.fixture
def signed(server):
    with tao.Client(server.address) as client:
        yield client


@pytest.fixture
def owner(graph, assoc_type):
    """An id past 2**63, with an edge to each of TO_IDS. Their times and ranks are negative."""
    id_ = MIDDLE + assoc_type
    for place, to_id in enumerate(TO_IDS):
        graph.put_assoc(assoc_type, id_, to_id, time=place - 9, rank=-1)
    return id_


def has_int(hint):
    return hint is int or any(map(has_int, get_args(hint)))


def has_i64(shape):
    return shape.kind is Kind.I64 or any(map(has_i64, shape.parts))


def test_every_i64_of_the_idl_is_known_to_be_an_id_or_not():
    records = [each for each in vars(public).values() if isinstance(each, type) and issubclass(each, Record)]
    names = {field.attribute for each in records for field in fields_of(each) if has_i64(field.shape)}
    # A basic call's result reaches the caller as a bare int, which the next test covers.
    assert names - ID_NAMES - {"success"} == FIELDS_THAT_ARE_NO_IDS


def test_every_int_of_a_method_is_known_to_be_an_id_or_not():
    methods = {name: each for name, each in inspect.getmembers(tao.Client, callable) if name[0] != "_"}
    assert {name for name, each in methods.items() if not hasattr(each, "__wrapped__")} == PLAIN_METHODS
    hints = {name: get_type_hints(each) for name, each in methods.items()}
    giving = {name for name, each in hints.items() if has_int(each.pop("return"))}
    assert giving == GIVES_BARE_IDS | GIVES_OTHER_INTS
    taking = {name for each in hints.values() for name, hint in each.items() if has_int(hint)}
    assert taking - ID_NAMES - NAMES_OF_LISTS == PARAMETERS_THAT_ARE_NO_IDS


def test_the_wire_has_the_same_bits(owner, signed, assoc_type):
    assert signed.list_assoc(assoc_type, owner - 2**64, 0, 9) == [-1, -MIDDLE, MIDDLE - 1, 0]


def test_bare_ids(graph, owner, assoc_type):
    own, other, newest = (assoc_type, owner), (assoc_type + 1, LAST), TO_IDS[::-1]
    graph.add_assoc(assoc_type=other[0], from_id=LAST, to_id=MIDDLE)
    assert graph.list_assoc(*own, 0, 9) == graph.list_assoc(*own, 0, 9, strong=True) == newest
    assert graph.list_assoc_by_rank(*own, -1, 0, 9) == graph.get_assoc_time_range(*own, -1, -9, 9) == newest
    assert graph.filter_assoc(*own, iter([LAST, LAST - 1, 0])) == {LAST, 0}
    assert list(graph.intersect(*own, *other)) == graph.intersect_page(*own, *other).items == [MIDDLE]
    rest = [0, MIDDLE - 1, LAST]
    assert sorted(graph.combine([own], none_of=[tao.ListId(*other)], page_size=1)) == rest
    assert sorted(graph.combine_page(any_of=[own, other]).items) == TO_IDS
    assert graph.assoc_types(owner) == [assoc_type]


def test_edges(graph, owner, assoc_type):
    own = assoc_type, owner
    edges = list(graph.scan_assocs(assoc_type, page_size=3))
    assert [(each.from_id, each.to_id, each.time, each.rank) for each in edges] == [
        (owner, to_id, place - 9, -1) for place, to_id in enumerate(TO_IDS)
    ]
    assert list(graph.iter_assocs(*own, page_size=1)) == graph.get_assocs(*own, TO_IDS) == edges[::-1]
    page = graph.page_assocs(*own, 2)
    assert page.items + graph.page_assocs(*own, cursor=page.cursor).items == edges[::-1]
    assert graph.get_edge(*own, LAST) == edges[-1] and graph.get_assoc(*own, LAST) == edges[-1].id
    assert graph.get_edge(*own, LAST - 1) is None
    assert graph.multi_get_count(assoc_type, [owner]) == [tao.AssocCount(owner, 4)]
    assert graph.pop_assocs(*own, newest=True) == edges[-1:]
    assert graph.purge(owner) == 3


def test_walks(graph, owner, assoc_type):
    graph.put_assoc(assoc_type + 1, LAST, MIDDLE, time=5)
    graph.put_object(MIDDLE + 1 + assoc_type, assoc_type, {})
    graph.put_assoc(assoc_type + 1, MIDDLE, MIDDLE + 1 + assoc_type, time=6)
    further = tao.each().out(assoc_type + 1).newest(1).with_object()
    walk = tao.walk(owner).out(assoc_type).only_in(assoc_type, owner).not_in(assoc_type + 2, LAST).without(0)
    walk = walk.without(MIDDLE - 1).newest(1).with_edge_to(assoc_type + 1, MIDDLE).with_rows("next", further)
    first = graph.query(walk)
    nested = {"next": [tao.WalkRow(MIDDLE, 5, LAST, object=graph.get_object(MIDDLE))]}
    assert first.items == [tao.WalkRow(LAST, -6, owner, edges_to={assoc_type + 1: True}, rows=nested)]
    [second] = graph.query(walk, first.cursor).items
    assert (second.id, second.rows["next"][0].object.id) == (MIDDLE, MIDDLE + 1 + assoc_type)
    assert tao.WalkRow.from_wire(graph.read_batch([walk]).results[0]) == first.items
    assert graph.shortest_path(assoc_type + 1, LAST, MIDDLE + 1 + assoc_type) == [
        LAST,
        MIDDLE,
        MIDDLE + 1 + assoc_type,
    ]
    with pytest.raises(tao.InvalidArgument, match="since ids are unsigned"):
        graph.query(tao.walk(-1))


def test_objects(graph, assoc_type):
    own = MIDDLE + assoc_type
    assert graph.add_object(assoc_type, {"id": -1}, id=own) == own
    assert graph.increment(own, "id", -4) == -5
    assert graph.put_object(own, assoc_type, {"id": -1}, created_at=-7).id == own
    found = graph.get_object(own)
    assert (found.id, found.fields) == (own, {"id": -1})
    assert graph.get_objects([own, own + 1]) == [found, None]
    minted = graph.add_object(assoc_type, near_id=own)
    assert slot_of(minted) == slot_of(own)
    assert {each.id for each in graph.scan_objects(assoc_type)} == {own, minted}


def test_batches_leave_the_callers_records_alone(graph, assoc_type):
    own = MIDDLE + assoc_type
    edges = [EdgeWrite(EdgeAction.PUT, assoc_type, own, LAST, "text", time=-1)]
    objects = [ObjectWrite(ObjectAction.ADD, own, assoc_type, {"n": -1})]
    queries = [
        tao.Query(count=tao.CountQuery(assoc_type, own)),
        tao.PageQuery(assoc_type, own, 9),
        tao.ObjectQuery(own),
        tao.LookupQuery(assoc_type, own, (LAST, 5), ids_only=True),
        tao.IntersectQuery(assoc_type, own, assoc_type, own, 9),
        tao.CombineQuery([(assoc_type, own)], [tao.ListId(assoc_type, own)], [], 9),
    ]
    before = deepcopy((edges, objects, queries))
    assert graph.write_batch(iter(edges), objects=objects, atomic=True).objects[0].id == own
    count, page, found, *ids = graph.read_batch(queries).results
    assert (edges, objects, queries) == before
    assert (count.count, found.graph_object.id) == (1, own)
    assert [(each.from_id, each.to_id, each.time) for each in page.edges] == [(own, LAST, -1)]
    assert [each.to_ids for each in ids] == [[LAST]] * 3


def test_errors_name_ids_as_they_were_given(graph, assoc_type):
    own = graph.add_object(assoc_type, id=MIDDLE + assoc_type)
    with pytest.raises(tao.Conflict, match=f"object {own} exists"):
        graph.add_object(assoc_type, id=own)
    [result] = graph.write_batch(objects=[ObjectWrite(ObjectAction.ADD, own, assoc_type)]).objects
    assert result.error.message == f"object {own} exists"


def test_a_ticket_is_of_the_given_ids(graph, owner):
    assert graph.ticket(owner) == graph.ticket() != graph.ticket(owner + 1)


def test_hot_keys_and_the_local_cache(connect, start_node, sqlite_url):
    Commands("--db", sqlite_url)("init")
    node = start_node(sqlite_url, hot_reads_per_s=1)
    with connect(node, local_cache_s=60) as graph, tao.Client(node.address) as other:
        graph.add_assoc(1, LAST, MIDDLE)

        def is_hot():
            assert [other.list_assoc(1, -1, 0, 9) for _ in range(50)] == [[-MIDDLE]] * 50
            return any(key.hot for key in graph.hot_keys())

        wait_until(is_hot)
        assert [key.id for key in graph.hot_keys()] == [LAST]
        assert [graph.list_assoc(1, LAST, 0, 9) for _ in range(3)] == [[MIDDLE]] * 3
        other.add_assoc(1, -1, -2)
        assert graph.list_assoc(1, LAST, 0, 9) == [MIDDLE]  # So it came from the local cache.
        graph.add_assoc(1, LAST, LAST)
        assert graph.list_assoc(1, LAST, 0, 9) == [LAST, LAST - 1, MIDDLE]


def calls_with(client, id_):
    return [
        lambda: client.is_assoc(1, id_, 1),
        lambda: client.add_assoc(1, 1, to_id=id_),
        lambda: client.filter_assoc(1, 1, [1, id_]),
        lambda: client.add_object(1, near_id=id_),
        lambda: client.get_objects([id_]),
        lambda: list(client.combine([(1, id_)])),
        lambda: client.read_batch([tao.IntersectQuery(1, 1, 1, id_, 9)]),
        lambda: client.write_batch([EdgeWrite(EdgeAction.PUT, 1, 1, id_)]),
        lambda: client.ticket(id_),
    ]


@pytest.mark.parametrize(
    ("id_", "cause"), [(-1, "from 0 to 2.* not -1"), (2**64, f"from 0 to 2.* not {2**64}"), ("1", "not str")]
)
def test_what_is_no_unsigned_id_is_refused_before_it_is_sent(connect, id_, cause):
    with closing(ScriptedNode()) as node, connect(node, discover=False) as graph:
        for call in calls_with(graph, id_):
            with pytest.raises(tao.InvalidArgument, match=cause):
                call()
        assert node.calls() == []


def test_without_the_option_a_large_id_gets_its_name(signed):
    *calls, ticket = calls_with(signed, MIDDLE)
    assert ticket() == signed.ticket(-MIDDLE)  # Earlier releases took either form there.
    for call in calls:
        with pytest.raises(tao.InvalidArgument, match=f"not {MIDDLE}: .*unsigned_ids=True"):
            call()


def test_a_result_that_is_the_callers_own_is_not_converted(server):
    class Echoing(tao.Client):
        @operation
        def echo(self, value: R) -> Steps[R]:
            yield from ()
            return value

    with Echoing(server.address, unsigned_ids=True) as graph:
        for value in (-1, [tao.AssocCount(-1, 0)]):
            assert graph.echo(value) is value
