"""Results in an application's hands: FastAPI, pydantic, json, pickle and copy."""

import asyncio
import copy
import dataclasses
import json
import pickle
from typing import Any
from urllib.parse import urlencode

import msgspec
import pydantic
import pytest
from fastapi import FastAPI

import tao

BINARY, AS_JSON = b"\xff\x00", {"base64": "/wA="}


@pytest.fixture
def client(server):
    with tao.Client(server.address) as connected:
        yield connected


@pytest.fixture
def results(client, assoc_type):
    """By the hint that an application would give each."""
    writes = [
        tao.EdgeWrite(tao.EdgeAction.PUT, assoc_type, 1, *edge) for edge in enumerate([b"", BINARY, b"hi"])
    ]
    written = client.write_batch([*writes, tao.EdgeWrite(tao.EdgeAction.SET_RANK, assoc_type, 1, 1)])
    id_ = client.add_object(assoc_type, {"n": 1, "x": 1.5, "s": "é", "b": True})
    return {
        tao.Edge: client.get_edge(assoc_type, 1, 1),
        tao.Edge | None: client.get_edge(assoc_type, 1, 2),
        tao.Page[tao.Edge]: client.page_assocs(assoc_type, 1, 2),
        tao.Page: client.page_assocs(assoc_type, 1, 1),
        tao.Page[int]: client.combine_page([(assoc_type, 1)], limit=1),
        tao.Page[tao.Object]: tao.Page[tao.Object]([client.get_object(id_)], None),
        tao.Object: client.get_object(id_),
        tao.Page[tao.WalkRow]: client.query(
            tao.walk(id_, 1)
            .with_object()
            .with_count(assoc_type)
            .with_rows("edges", tao.each().out(assoc_type).newest(1).with_edge_to(assoc_type, 1))
        ),
        tao.WriteReply: written,
        tao.ReadReply: client.read_batch([tao.PageQuery(assoc_type, 1, 2), tao.ObjectQuery(id_)]),
        list[tao.AssocCount]: client.multi_get_count(assoc_type, [1]),
        list[tao.HotKey]: [tao.HotKey(1, 2.5, False)],
        tao.ClusterMap: client.cluster_map(),
        tao.NodeStats: client.node_stats(),
        dict[str, Any]: {"page": client.page_assocs(assoc_type, 1, 2), "written": written},
    }


def get(app, path, **query):
    """The JSON of a GET, through ASGI."""
    sent = []

    async def send(message):
        sent.append(message)

    scope = {
        "type": "http",
        "method": "GET",
        "path": path,
        "query_string": urlencode(query).encode(),
        "headers": [],
    }
    asyncio.run(app(scope, None, send))
    assert sent[0]["status"] == 200, sent
    return json.loads(sent[1]["body"])


def returning(value):
    return lambda: value


def test_fastapi_returns_each_result_with_or_without_its_hint(results):
    app = FastAPI()
    for number, (hint, result) in enumerate(results.items()):
        app.get(f"/bare/{number}")(returning(result))
        app.get(f"/hinted/{number}", response_model=hint)(returning(result))
        expected = json.loads(json.dumps(result, default=tao.to_jsonable))
        assert get(app, f"/bare/{number}") == get(app, f"/hinted/{number}") == expected, hint
    page = results[tao.Page[tao.Edge]]
    for hint in (None, dict):
        app.get(f"/parts/{hint is None}", response_model=hint)(returning({"next": page.cursor}))
        assert get(app, f"/parts/{hint is None}") == {"next": get(app, "/bare/2")["cursor"]}
    assert [edge["data"] for edge in get(app, "/bare/2")["items"]] == ["hi", AS_JSON]
    assert "to_id" in get(app, "/openapi.json")["components"]["schemas"]["Edge"]["properties"]


@pytest.mark.parametrize("kind", [str, bytes])
def test_a_cursor_and_a_ticket_come_back_from_a_browser(client, results, assoc_type, kind):
    app = FastAPI()

    @app.get("/")
    def page(ticket: kind, cursor: kind | None = None):
        return client.page_assocs(assoc_type, 1, 2, cursor=cursor, ticket=ticket)

    ticket = tao.to_jsonable(results[tao.WriteReply])["ticket"]
    rest = get(app, "/", ticket=ticket, cursor=get(app, "/", ticket=ticket)["cursor"])
    assert [edge["to_id"] for edge in rest["items"]] == [0]


def test_pydantic_reads_back_what_it_wrote(results):
    results[tao.Object].fields["blob"] = BINARY
    for hint, result in results.items():
        if hint not in (tao.Page, dict[str, Any]):  # These do not say what their items are.
            adapter = pydantic.TypeAdapter(hint)
            assert adapter.validate_json(adapter.dump_json(result, warnings="error")) == result, hint
            assert adapter.validate_python(adapter.dump_python(result)) == result, hint
    with pytest.raises(pydantic.ValidationError, match="from_id"):
        pydantic.TypeAdapter(tao.AssocCount).validate_python({"count": 1})


def test_results_and_errors_can_be_pickled_and_copied(client, results):
    for result in results.values():
        assert pickle.loads(pickle.dumps(result)) == copy.copy(result) == copy.deepcopy(result) == result
    client.close()
    for call in (lambda: client.is_assoc(1, 2, 3), lambda: client.is_assoc(1, "2", 3)):
        with pytest.raises((RuntimeError, tao.TaoError)) as raised:
            call()
        again = pickle.loads(pickle.dumps(raised.value))
        assert (type(again), str(again)) == (raised.type, str(raised.value))


def test_a_page_is_still_a_dataclass_whose_cursor_is_the_nodes(client, results, assoc_type):
    page = results[tao.Page[tao.Edge]]
    assert page.cursor == client.read_batch([tao.PageQuery(assoc_type, 1, 2)]).results[0].cursor
    assert dataclasses.asdict(dataclasses.replace(page, items=[]))["cursor"] == page.cursor
    for codec in (msgspec.json, msgspec.msgpack):
        assert codec.decode(codec.encode(page), type=tao.Page[tao.Edge]) == page
