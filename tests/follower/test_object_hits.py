"""The short cuts for one object, in the node and in the client, agree with the general codec."""

import pytest
from follower.hits import Hits
from hypothesis import given, settings
from hypothesis import strategies as st

from tao.keys import object_key
from tao.limits import Limits
from tao.model import to_graph_object
from tao.values import from_values, pack_fields
from tao.wire import one_object
from tao.wire.framing import FRAMED_BINARY, Transport
from tao.wire.messages import METHODS, Freshness, ObjectQuery, Query, QueryResult, ReadReply, ReadRequest
from tao.wire.peer_messages import Fetch, Snapshot, StoredObject
from tao.wire.protocols import BINARY, MessageKind
from tao.wire.schema import Kind
from tests.wire import apache
from tests.wire.serving import new_cache, request

I32, I64 = apache.ints(Kind.I32), apache.ints(Kind.I64)
SCALARS = st.booleans() | I64 | st.floats(allow_nan=False) | st.text(max_size=4) | st.binary(max_size=4)
FIELDS = st.dictionaries(st.text(max_size=3), SCALARS, max_size=4).map(pack_fields)
STORED = st.builds(StoredObject, I32, I64, FIELDS, st.none() | I64)
RESULT = METHODS["readBatch"].result


def hits_with(id_, stored, version=1, current=True, limits=None):
    cache = new_cache()
    snapshot = Snapshot(version=version, as_of=1, stored_object=stored)
    cache.finish_fill(cache.begin_fill(Fetch(object_key(id_))), snapshot)
    hits = Hits(cache, limits or Limits())
    hits.is_current = lambda: current
    return hits


def asking(transport, id_, freshness=None, seqid=1):
    read = ReadRequest([Query(graph_object=ObjectQuery(id_))], freshness)
    return request(transport, "readBatch", read, seqid=seqid)


def result_of(id_, version, stored, degraded):
    found = stored and to_graph_object(id_, version, stored)
    return RESULT(ReadReply([QueryResult(graph_object=found)], degraded))


@pytest.mark.parametrize("transport", [FRAMED_BINARY, Transport(BINARY, False)], ids=str)
@settings(max_examples=60)
@given(I64, I64, st.none() | STORED, st.booleans(), I32, st.data())
def test_a_hit_is_the_general_paths_bytes(transport, id_, version, stored, current, seqid, data):
    answer, asked = (
        hits_with(id_, stored, version, current).answerer(transport),
        asking(transport, id_, None, seqid),
    )
    result = result_of(id_, version, stored, not current)
    assert answer(asked) == transport.wrap(
        BINARY.encode_message("readBatch", MessageKind.REPLY, seqid, result)
    )
    damaged = data.draw(apache.mutated(asked))
    if answer(damaged) is not None:  # Then only its sequence id can differ.
        assert damaged == asking(transport, id_, None, BINARY.read_header(damaged[4 * transport.framed :])[2])


def test_demands_misses_and_large_objects_are_left_to_the_general_path():
    stored = StoredObject(1, 1, pack_fields({"text": "x" * 1000}))
    answer = hits_with(7, stored).answerer(FRAMED_BINARY)
    assert answer(asking(FRAMED_BINARY, 7))
    assert answer(asking(FRAMED_BINARY, 8)) is None
    assert answer(asking(FRAMED_BINARY, 7, Freshness(strong=True))) is None
    small = hits_with(7, stored, limits=Limits(max_message=1000))
    assert small.answerer(FRAMED_BINARY)(asking(FRAMED_BINARY, 7)) is None


@settings(max_examples=150)
@given(I64, I64, st.none() | STORED, st.booleans(), st.data())
def test_the_client_reads_what_the_codec_would(id_, version, stored, degraded, data):
    whole = BINARY.encode(result_of(id_, version, stored, degraded))
    assert one_object.is_absent(whole, 0) == (stored is None and not degraded)
    assert (one_object.decode_found(whole, 0) is not None) == (stored is not None and not degraded)
    for body in (whole, data.draw(apache.mutated(whole))):
        if (parts := one_object.decode_found(b"head" + body, 4)) is not None:
            reply = BINARY.decode(RESULT, body).success
            [found] = [result.graph_object for result in reply.results]
            general = (
                found.id,
                found.object_type,
                found.created_at,
                found.version,
                from_values(found.fields),
            )
            assert repr(parts) == repr((*general, found.expires_at)) and not reply.degraded
