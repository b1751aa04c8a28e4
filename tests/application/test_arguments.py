"""A query or a write takes what the matching method takes, and a wrong type is named."""

import msgspec
import pytest

import tao
from tao import CombineQuery, EdgeAction, EdgeWrite, LookupQuery, ObjectAction, ObjectWrite, PageQuery
from tao.messages.schema import fields_of
from tests.client.scripted import ScriptedNode, map_of


@pytest.fixture
def client(server):
    with tao.Client(server.address) as connected:
        yield connected


def test_queries_take_what_their_methods_take(client, assoc_type):
    client.write_batch(EdgeWrite(EdgeAction.PUT, assoc_type, *ends) for ends in [(1, 5), (1, 6), (2, 6)])
    one, two = (assoc_type, 1), (assoc_type, 2)
    queries = [
        CombineQuery([one], [], [two], 10),
        CombineQuery(all_of=iter([one, list(two)])),
        tao.Query(combine=CombineQuery(any_of={two})),
        LookupQuery(*one, (to_id for to_id in (5, 7)), ids_only=True),
        LookupQuery(*one, {6: None}.keys(), ids_only=True),
        PageQuery(*one, ids_only=True),
        tao.IntersectQuery(*one, *two),
    ]
    for _ in range(2):
        answers = [result.to_ids for result in client.read_batch(queries).results]
        assert answers == [[5], [6], [6], [5], [6], [6, 5], [6]]
    assert queries[0].all_of == [one]
    assert list(client.combine([tao.ListId(*two)])) == [6]


def test_the_wire_still_requires_what_the_idl_does():
    assert [field.required for field in fields_of(CombineQuery)] == [True] * 4 + [False]


def test_writes_take_what_their_methods_take(client, assoc_type):
    id_ = client.add_object(assoc_type, tao.to_values({"old": 1, "kept": 2}))
    patch = ObjectWrite(ObjectAction.PATCH, id_, fields={"new": "é"}, remove_fields=iter(["old"]))
    client.write_batch([EdgeWrite(EdgeAction.PUT, assoc_type, id_, 2, "é")], [patch], atomic=True)
    assert client.get_assoc_data(assoc_type, id_, 2) == "é".encode()
    assert client.get_object(id_).fields == {"kept": 2, "new": "é"} and patch.fields == {"new": "é"}


RECORDS = [
    tao.CountQuery(1, 2),
    LookupQuery(1, 2, [3]),
    PageQuery(1, 2, 3),
    tao.ObjectQuery(1),
    tao.IntersectQuery(1, 2, 3, 4, 5),
    CombineQuery([tao.ListId(1, 2)], [], [], 3),
    tao.Query(),
    EdgeWrite(EdgeAction.PUT, 1, 2, 3),
    ObjectWrite(ObjectAction.PUT, 1, 2),
]


@pytest.mark.parametrize("options", [{}, {"local_cache_s": 1}], ids=str)
def test_a_wrong_type_in_any_field_is_an_invalid_argument(options):
    node = ScriptedNode()
    node.always["getClusterMap"] = cluster = map_of({"s0": [node], "s1": [node]})
    cluster.max_batch, cluster.max_message = 100, 2**20
    with tao.Client(node.address, **options) as client:
        client.cluster_map()
        for record in RECORDS:
            for name in record.__struct_fields__:
                for wrong in (object(), [object()], {1.5: object()}):
                    batch = [msgspec.structs.replace(record, **{name: wrong})] * 2
                    with pytest.raises(tao.InvalidArgument):
                        if isinstance(record, EdgeWrite):
                            client.write_batch(batch)
                        elif isinstance(record, ObjectWrite):
                            client.write_batch(objects=batch)
                        else:
                            client.read_batch(batch)
    node.close()
    assert node.calls() == []


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda client: client.read_batch(tao.CountQuery(1, 2)), "queries takes a list, not CountQuery"),
        (lambda client: client.read_batch([CombineQuery((1, 2))]), r"all_of as \(assoc_type, from_id\)"),
        (lambda client: client.write_batch(RECORDS[-2]), "edges takes a list, not EdgeWrite"),
        (lambda client: client.filter_assoc(1, 2, 3), "to_ids takes a list, not int"),
        (lambda client: client.get_assocs(1, 2, None), "to_ids takes a list"),
        (lambda client: client.multi_get_count(1, 2), "from_ids takes a list"),
        (lambda client: client.get_objects(1), "ids takes a list"),
        (lambda client: client.add_object(1, ["name"]), "fields takes a dict, not list"),
        (lambda client: client.increment(1, ["n"]), "field must be a str"),
        (lambda client: client.add_assoc(1, 2, 3, "\ud800"), "UTF-8"),
        (lambda client: client.iter_assocs(1, 2, page_size="5"), "page_size must be an int"),
        (lambda client: client.adopt_ticket(None), "ticket must be bytes"),
        (lambda _: tao.Client(("localhost", 9090)), "address"),
        (lambda _: tao.Client([9090]), "an address is a str"),
        (lambda _: tao.Client(timeout_s="1"), "timeout_s"),
    ],
)
def test_a_wrong_type_for_a_method_is_named(client, call, cause):
    with pytest.raises(tao.InvalidArgument, match=cause):
        call(client)
