"""A client that makes each call on a node and on the model, and asserts that they agree."""

from collections import defaultdict
from copy import deepcopy
from uuid import uuid4

import pytest
from thriftpy2.utils import deserialize, serialize

import tao
from tao.wire.codec.protocols import BINARY
from tests.model.edges import T, error_of, now_ms
from tests.model.objects import UNIQUE_FIELD, UNIQUE_TYPE, Objects
from tests.model.pairs import PairedEdges, primary
from tests.model.strategies import OBJECT_TYPES, TYPES
from tests.model.walks import WalkModel

MAX_PAGES = 1000  # Far more than any walk here needs: a cursor that goes in circles must fail.


def ids(edges):
    return [edge.to_id for edge in edges]


class CheckedClient:
    def __init__(self, client, rows):
        self.client = client
        self.rows = rows
        self.edges = PairedEdges()
        self.objects = Objects()
        self.ticket = None
        self._empty_the_graph()
        self._watch = T.WatchRequest(TYPES, OBJECT_TYPES, limit=50)
        self._watch.after = client.watchChanges(self._watch).cursor
        self._copy = {}

    def write_basic(self, method, action, key, to_id, **argument):
        applied, _, _ = self.edges.apply(T.EdgeWrite(action, *key, to_id, **argument), now_ms())
        assert getattr(self.client, method)(*key, to_id, *argument.values()) is applied
        self._settle()

    def write_atomic(self, edges, objects):
        """Its parts are tried in the server's order, so it may name any write that can fail."""
        trial = deepcopy(self.edges)
        errors = [trial.apply(write, now_ms())[1] for write in edges]
        errors += map(self.objects.failures(objects).get, range(len(objects)))
        if not any(errors):
            self.write_batch(edges, objects, "writeAtomic")
            return
        reply = self.client.writeAtomic(T.WriteRequest(edges, objects))
        assert reply.failedWrite is not None and errors[reply.failedWrite], (edges, objects, reply)
        told = [(result.applied, error_of(result)) for result in reply.edges + reply.objects]
        assert told == [(False, errors[reply.failedWrite])] * len(errors)
        self._check_unchanged(reply)

    def list_version(self, key):
        """With the list's edges, as the model has them."""
        request = T.ReadRequest([T.Query(count=T.CountQuery(*key))], wantVersions=True)
        version = self.edges.list_versions[key] = self.client.readAtomic(request).results[0].listVersion
        return version, [edge.as_thrift() for edge in self.edges.select(*key, hidden=(False, True))]

    def find(self, value, freshness=None):
        """Gives the value's version, and its owner."""
        reply = self.client.findObject(T.FindRequest(UNIQUE_TYPE, UNIQUE_FIELD, value, freshness))
        owner = self.objects.owner_of(value)
        self.objects.check_read(owner, reply.graphObject)
        self.objects.value_version = reply.valueVersion
        return reply.valueVersion, owner

    def pop(self, key, limit, newest):
        expected = self.edges.select(*key, T.Order.NEWEST_FIRST if newest else T.Order.OLDEST_FIRST)[:limit]
        reply = self.client.popAssocs(T.PopRequest(*key, limit, newest))
        assert reply.edges == [edge.as_thrift() for edge in expected]
        self._note_removed(expected, reply)

    def clear(self, key, limit):
        self._in_steps(
            "clearAssocs", T.ClearRequest(*key, limit), self.edges.select(*key, hidden=(False, True))
        )

    def purge(self, id_, limit):
        own = [edge for edge in self.edges.edges.values() if edge.from_id == id_]
        assert self.client.getAssocTypes(T.AssocTypesRequest(id_)).types == sorted(
            {edge.type for edge in own}
        )
        self._in_steps("purge", T.PurgeRequest(id_, limit), own)
        self.objects.objects.pop(id_, None)
        self.read_batch([T.Query(graphObject=T.ObjectQuery(id_))])

    def combine(self, all_of, any_of, none_of, limit):
        groups = all_of, any_of, none_of
        query = T.CombineQuery(*([T.ListId(*key) for key in group] for group in groups), limit)
        pages = _walk(query, lambda: self._read([T.Query(combine=query)])[0])
        assert all(len(page.toIds) <= limit for page in pages)
        every, some, none = ([set(ids(self.edges.select(*key))) for key in group] for group in groups)
        expected = set.intersection(*every, *([set.union(*some)] if some else [])).difference(*none)
        assert sorted(to_id for page in pages for to_id in page.toIds) == sorted(expected)

    def walk(self, spec, from_ids, cursor=None, after=None):
        """Checks the page after the row `after`. Gives its cursor and its last row."""
        query = tao.Query(walk=spec.built_on(tao.walk(*from_ids)).as_query(cursor))
        [result] = self._read([deserialize(T.Query(), BINARY.encode(query))])
        rows = tao.WalkRow.from_wire(BINARY.decode(tao.QueryResult, serialize(result)))
        assert rows == self._walks().page(spec, from_ids, after), query
        return result.cursor, rows[-1] if rows else None

    def shortest_path(self, *arguments):
        [result] = self._read([T.Query(path=T.PathQuery(*arguments))])
        self._walks().check_path(result.toIds or None, *arguments)

    def _walks(self):
        return WalkModel(
            lambda *key: [(each.to_id, each.time) for each in self.edges.select(*key)], self._object
        )

    def _object(self, id_):
        [result] = self._read([T.Query(graphObject=T.ObjectQuery(id_))])
        self.objects.check_read(id_, result.graphObject)
        return result.graphObject and tao.Object.from_wire(
            BINARY.decode(tao.GraphObject, serialize(result.graphObject))
        )

    def _in_steps(self, method, request, edges):
        steps = [getattr(self.client, method)(request)]
        while not steps[-1].done:
            assert len(steps) < MAX_PAGES
            steps.append(getattr(self.client, method)(request))
        assert all(step.removed <= (request.limit or len(edges)) for step in steps)
        # An edge from an id to itself and its inverse are both that id's, and one removal takes both.
        assert sum(step.removed for step in steps) == len({primary(edge.key) for edge in edges})
        self._note_removed(edges, steps[-1])

    def _note_removed(self, edges, reply):
        for edge in edges:
            self.edges.apply(T.EdgeWrite(T.EdgeAction.REMOVE, *edge.key), now_ms())
        self.ticket = reply.ticket
        self._settle()

    def write_with_id(self, edges, objects):
        """Gives what `write_again` takes. The id is new, since the node remembers earlier histories."""
        request = T.WriteRequest(edges, objects, uuid4().bytes)
        return request, self.write_batch(edges, objects, request_id=request.requestId)

    def write_again(self, request, first):
        """The model is left alone, so any change is a disagreement. A failed condition is a result too."""
        again = self.client.writeBatch(request)
        assert (again.edges, again.objects) == (first.edges, first.objects)
        self._check_unchanged(first)

    def misuse_id(self, request, first, extra):
        other = T.WriteRequest([*request.edges, extra], request.objects, request.requestId)
        with pytest.raises(T.TaoError) as raised:
            self.client.writeBatch(other)
        assert raised.value.code == T.ErrorCode.INVALID_ARGUMENT
        self._check_unchanged(first)

    def _check_unchanged(self, reply):
        self._settle()
        ids_ = sorted({*self.objects.objects, *(result.id for result in reply.objects)})
        self.read_batch([T.Query(graphObject=T.ObjectQuery(id_)) for id_ in ids_])

    def write_batch(self, edges=(), objects=(), method="writeBatch", request_id=None):
        sent_ms = now_ms()
        reply = getattr(self.client, method)(T.WriteRequest(list(edges), list(objects), request_id))
        self.ticket = reply.ticket
        for write, result in zip(edges, reply.edges, strict=True):
            self.edges.check_write(write, result, sent_ms)
        for write, result in zip(objects, reply.objects, strict=True):
            self.objects.check_write(write, result, sent_ms, method == "writeAtomic")
        self._settle()
        return reply

    def is_assoc(self, key, to_id):
        assert self.client.isAssoc(*key, to_id) is (self.edges.visible(*key, to_id) is not None)

    def get_assoc(self, key, to_id):
        edge = self.edges.visible(*key, to_id)
        assert self.client.getAssoc(*key, to_id) == (edge.id if edge else 0)

    def get_assoc_data(self, key, to_id):
        edge = self.edges.visible(*key, to_id)
        data = self.client.getAssocData(*key, to_id)
        # The stock client decodes a `string` whenever it can.
        assert (data.encode() if isinstance(data, str) else data) == (edge.data if edge else b"")

    def list_assoc(self, key, offset, limit):
        assert self.client.listAssoc(*key, offset, limit) == ids(self.edges.select(*key))[offset:][:limit]

    def list_by_rank(self, key, rank, offset, limit):
        ranked = [edge for edge in self.edges.select(*key, T.Order.BY_RANK) if edge.rank >= rank]
        assert self.client.listAssocByRank(*key, rank, offset, limit) == ids(ranked)[offset:][:limit]

    def time_range(self, key, high, low, limit):
        expected = ids(self.edges.select(*key, low=low, high=high))[:limit]
        assert self.client.getAssocTimeRange(*key, high, low, limit) == expected

    def filter_assoc(self, key, to_ids):
        expected = set(to_ids) & set(ids(self.edges.select(*key)))
        assert sorted(self.client.filterAssoc(*key, to_ids)) == sorted(expected)

    def count(self, key):
        assert self.client.getAssocCount(*key) == len(self.edges.select(*key))

    def multi_count(self, type_, from_ids):
        expected = [T.AssocCount(id_, len(self.edges.select(type_, id_))) for id_ in from_ids]
        assert self.client.multiGetCount(type_, from_ids) == expected

    def get_assocs(self, query):
        request = T.GetAssocsRequest(
            query.assocType, query.fromId, query.toIds, query.high, query.low, query.includeHidden
        )
        expected = [edge.as_thrift() for edge in self.edges.lookup(query)]
        assert self.client.getAssocs(request) == T.GetAssocsReply(expected, degraded=False)

    def read_batch(self, queries, freshness=None, method="readBatch"):
        for query, result in zip(queries, self._read(queries, freshness, method), strict=True):
            if query.count:
                assert result.count == len(self.edges.select(query.count.assocType, query.count.fromId))
            elif query.lookup:
                _check_edges(query.lookup, result, self.edges.lookup(query.lookup))
            elif query.page:
                self._check_page(query.page, result, None)
            elif query.graphObject:
                self.objects.check_read(query.graphObject.id, result.graphObject)
            else:
                assert sorted(result.toIds) == self._shared(query.intersect)

    def next_page(self, query, after):
        """Reads the page after the place `after`. Gives the cursor, and the place where the page ends."""
        [result] = self._read([T.Query(page=query)])
        page = self._check_page(query, result, after)
        return result.cursor, page[-1].place(query.order) if page else after

    def intersect(self, key, other, limit):
        query = T.IntersectQuery(*key, *other, limit)
        pages = _walk(query, lambda: self._read([T.Query(intersect=query)])[0])
        assert all(len(page.toIds) <= limit for page in pages)
        assert sorted(to_id for page in pages for to_id in page.toIds) == self._shared(query)

    def scan_assocs(self, type_, limit):
        scanned = defaultdict(list)
        for edge in self._scan("scanAssocs", type_, limit):
            scanned[edge.fromId].append(edge)
        from_ids = {edge.from_id for edge in self.edges.edges.values() if edge.type == type_}
        assert scanned == {
            id_: [
                edge.as_thrift()
                for edge in self.edges.select(type_, id_, T.Order.OLDEST_FIRST, (False, True))
            ]
            for id_ in from_ids
        }

    def scan_objects(self, type_, limit):
        scanned = self._scan("scanObjects", type_, limit)
        expected = [id_ for id_, known in self.objects.objects.items() if known.type == type_]
        assert sorted(seen.id for seen in scanned) == sorted(expected)
        for seen in scanned:
            self.objects.check_read(seen.id, seen)

    def follow_changes(self):
        """A copy that is made from the feed alone must equal the model."""
        while (reply := self.client.watchChanges(self._watch)).changes or not reply.caughtUp:
            self._watch.after = reply.cursor
            for change in reply.changes:
                row = change.edge or change.graphObject
                key = (row.assocType, row.fromId, row.toId) if change.edge else row.id
                old = self._copy.pop(key, None)
                if change.kind == T.ChangeKind.PUT:
                    assert change.created == (old is None) and row != old, (old, change)
                    self._copy[key] = row
                else:
                    assert row == old
        edges = {key: row for key, row in self._copy.items() if isinstance(key, tuple)}
        assert edges == {key: edge.as_thrift() for key, edge in self.edges.edges.items()}
        for id_ in {*self.objects.objects, *self._copy} - edges.keys():
            found = self._copy.get(id_)
            # An object that has expired stays in the copy until the sweep removes its row.
            if found is None or found.expiresAt is None or found.expiresAt > now_ms():
                self.objects.check_read(id_, found)

    def _read(self, queries, freshness=None, method="readBatch"):
        reply = getattr(self.client, method)(T.ReadRequest(queries, freshness))
        assert not reply.degraded
        return reply.results

    def _check_page(self, query, result, after):
        remaining = self.edges.remaining(query, after)
        _check_edges(query, result, remaining[: query.limit])
        if len(remaining) > query.limit > 0:
            assert result.cursor is not None, f"{query} has more, but no cursor"
        if not remaining and query.limit:
            assert result.cursor is None, f"{query} would never end"
        return remaining[: query.limit]

    def _shared(self, query):
        one = ids(self.edges.select(query.assocType, query.fromId))
        return sorted(set(one) & set(ids(self.edges.select(query.otherType, query.otherId))))

    def _scan(self, method, type_, limit):
        request = T.ScanRequest(type_, limit)
        pages = [
            page.edges + page.objects
            for page in _walk(request, lambda: getattr(self.client, method)(request))
        ]
        assert all(len(page) <= limit for page in pages)
        return [item for page in pages for item in page]

    def _stored_edges(self):
        """The edges, and what breaks ties among their times, both by key."""
        columns = "assoc_type, from_id, to_id, id, time_ms, edge_rank, version, hidden, data, seq"
        entry_types = "SELECT entry_type FROM tao_unique_field"
        rows = self.rows(f"SELECT {columns} FROM tao_edge WHERE assoc_type NOT IN ({entry_types})")
        return {row[:3]: T.Edge(*row[:-1]) for row in rows}, {row[:3]: row[-1] for row in rows}

    def _settle(self):
        # From the rows, because any other read would warm the cache that is under test.
        stored, tie_breaks = self._stored_edges()
        self.edges.settle(stored, tie_breaks)
        assert stored == {key: edge.as_thrift() for key, edge in self.edges.edges.items()}

    def _empty_the_graph(self):
        edges = [T.EdgeWrite(T.EdgeAction.REMOVE, *key) for key in self._stored_edges()[0]]
        objects = [
            T.ObjectWrite(T.ObjectAction.REMOVE, id_) for (id_,) in self.rows("SELECT id FROM tao_object")
        ]
        reply = self.client.writeBatch(T.WriteRequest(edges, objects))
        assert not any(result.error for result in reply.edges + reply.objects)
        assert not self.rows("SELECT * FROM tao_edge"), "an entry has outlived its object"
        self.rows("DELETE FROM tao_removal")


def _check_edges(query, result, expected):
    if query.idsOnly:
        assert result.toIds == ids(expected), query
    else:
        assert result.edges == [edge.as_thrift() for edge in expected], query


def _walk(request, fetch):
    pages = []
    for _ in range(MAX_PAGES):
        pages.append(fetch())
        request.cursor = pages[-1].cursor
        if request.cursor is None:
            return pages
    raise AssertionError(f"{request} never ends")
