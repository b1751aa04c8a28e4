"""OpenTelemetry spans, with the real SDK."""

import asyncio
import subprocess
import sys

import pytest
from opentelemetry import trace
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

import tao
from tao.client.methods.tracing import find_tracer
from tests.support import child_env, wait_until


@pytest.fixture
def spans():
    """Gives the spans that have ended. A provider can never be unset, so this one is not really set."""
    provider, exporter = TracerProvider(), InMemorySpanExporter()
    provider.add_span_processor(SimpleSpanProcessor(exporter))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(trace, "get_tracer_provider", lambda: provider)
        wait_until(find_tracer)
        yield exporter.get_finished_spans
    wait_until(lambda: find_tracer() is None)


def test_each_call_and_page_has_a_span_without_its_data(spans, connect, server, assoc_type):
    graph, last = connect(server, unsigned_ids=True), 2**64 - 1
    graph.write_batch([tao.EdgeWrite(tao.EdgeAction.PUT, assoc_type, last, n, b"private") for n in range(3)])
    assert graph.list_assoc(assoc_type, from_id=last, offset=0, limit=9) == [2, 1, 0]
    assert len(list(graph.iter_assocs(assoc_type, last, page_size=2))) == 3
    with pytest.raises(tao.InvalidArgument):
        graph.list_assoc(assoc_type, 1, 0, 10**6)
    batch, listed, *pages, refused = spans()
    assert (listed.name, listed.kind, listed.status.is_ok) == ("tao.list_assoc", trace.SpanKind.CLIENT, True)
    assert dict(listed.attributes) == {
        "db.system.name": "tao",
        "db.operation.name": "list_assoc",
        "tao.assoc_type": assoc_type,
        "tao.from_id": str(last),
        "server.address": "127.0.0.1",
        "server.port": server.port,
    }
    assert batch.attributes["db.operation.batch.size"] == 3 and "private" not in batch.to_json()
    assert [(each.name, each.attributes["server.port"]) for each in pages] == [
        ("tao.iter_assocs", server.port)
    ] * 2
    assert not refused.status.is_ok and refused.attributes["db.response.status_code"] == "INVALID_ARGUMENT"


def test_spans_nest_under_the_applications_and_under_a_transactions(spans, server, assoc_type):
    async def read(tx):
        return await tx.get_assoc_count(assoc_type, 1)

    async def handle(graph, name):
        with trace.get_tracer("app").start_as_current_span(name):
            return await graph.transaction(read)

    async def handle_two():
        async with tao.AsyncClient(server.address) as graph:
            return await asyncio.gather(handle(graph, "first"), handle(graph, "second"))

    assert asyncio.run(handle_two()) == [0, 0]
    with tao.Client(server.address) as graph, trace.get_tracer("app").start_as_current_span("blocking"):
        graph.transaction(lambda tx: tx.get_assoc_count(assoc_type, 1))
    by_id = {span.context.span_id: span for span in spans()}
    parents = [by_id[span.parent.span_id] for span in spans() if span.name == "tao.get_assoc_count"]
    assert {each.name for each in parents} == {"tao.transaction"}
    assert sorted(by_id[each.parent.span_id].name for each in parents) == ["blocking", "first", "second"]


PROGRAM = """
import sys, time, tao
from tao.client.methods.tracing import LOOK_EVERY_S

graph = tao.Client(sys.argv[1])
graph.get_assoc_count(1, 1)
assert not [name for name in sys.modules if name.startswith("opentelemetry")]

from opentelemetry import trace
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import ConsoleSpanExporter, SimpleSpanProcessor

graph.get_assoc_count(1, 1)
provider = TracerProvider()
provider.add_span_processor(SimpleSpanProcessor(ConsoleSpanExporter(formatter=lambda span: span.name)))
trace.set_tracer_provider(provider)
time.sleep(LOOK_EVERY_S)
graph.is_assoc(1, 1, 1)
"""


@pytest.mark.parametrize(("disabled", "expected"), [("redis", "tao.is_assoc"), ("redis, tao", "")])
def test_tao_imports_none_of_it_and_notices_a_provider_that_is_set_later(server, disabled, expected):
    env = child_env() | {"OTEL_PYTHON_DISABLED_INSTRUMENTATIONS": disabled}
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM, server.address], env=env, capture_output=True, text=True
    )
    assert (done.stdout, done.stderr) == (expected, "")
