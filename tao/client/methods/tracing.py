"""OpenTelemetry spans for the clients' methods, made only if the application has set a tracer provider.

tao never imports OpenTelemetry. It looks among the modules that the application has imported, so without
OpenTelemetry a call pays for one lookup in a dict.
"""

import os
import sys
from collections.abc import Callable, Generator, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from functools import cached_property
from inspect import iscoroutinefunction, signature
from math import inf
from numbers import Integral
from time import monotonic
from typing import Any

from tao.client.requests.attempts import Request
from tao.model.errors import TaoError
from tao.net.addresses import parse_address

TRACE_MODULE = "opentelemetry.trace"
# Asking for the provider is too slow for every call, and many libraries import OpenTelemetry unasked.
LOOK_EVERY_S = 0.1

_DISABLED_VARIABLE = "OTEL_PYTHON_DISABLED_INSTRUMENTATIONS"
_TYPES = ("assoc_type", "object_type")
_IDS = ("id", "from_id", "to_id")
_BATCHES = ("queries", "edges", "objects", "ids", "from_ids", "to_ids")


class _TracerFinder:
    """An application may set its provider at any time, such as after it has made its client."""

    def __init__(self) -> None:
        self._provider = self._tracer = None
        self._look_at = -inf
        self.off_until = -inf  # Until then there is no tracer, so a call need not even ask for one.

    def find(self) -> Any:
        """The tracer, or None."""
        if monotonic() >= self._look_at:
            self._look(sys.modules.get(TRACE_MODULE))
        return self._tracer

    def _look(self, trace: Any) -> None:
        try:
            provider, unset = (
                trace.get_tracer_provider(),
                (trace.ProxyTracerProvider, trace.NoOpTracerProvider),
            )
        except AttributeError:  # It is not imported, or another thread is still importing it.
            return
        if provider is not self._provider:
            disabled = {name.strip() for name in os.environ.get(_DISABLED_VARIABLE, "").split(",")}
            is_off = isinstance(provider, unset) or disabled & {"tao", "*"}
            self._provider, self._tracer = provider, None if is_off else provider.get_tracer("tao")
        self._look_at = monotonic() + LOOK_EVERY_S
        self.off_until = self._look_at if self._tracer is None else -inf


tracers = _TracerFinder()
find_tracer = tracers.find


def span_if_traced(name: str) -> AbstractContextManager[object]:
    tracer = find_tracer() if TRACE_MODULE in sys.modules else None
    return nullcontext() if tracer is None else _span(tracer, name, {})


class TracedMethod:
    """One of the clients' methods, as it is traced."""

    def __init__(self, define: Callable[..., Any]) -> None:
        self._define = define

    def runner(self, client: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """What is to carry out one call's work: the client itself, or a stand-in that makes spans."""
        if (tracer := find_tracer()) is None:
            return client
        attributes = _attributes_of(dict(zip(self._parameters, args, strict=False)) | kwargs)
        kind = _AwaitingRunner if iscoroutinefunction(client._run) else _BlockingRunner
        return kind(client, tracer, self._define.__name__, attributes)

    @cached_property
    def _parameters(self) -> list[str]:
        return list(signature(self._define).parameters)[1:]


class _Runner:
    def __init__(self, client: Any, tracer: Any, name: str, attributes: dict[str, object]) -> None:
        self._client = client
        self._tracer = tracer
        self._name = name
        self._attributes = attributes
        self._last_request: Any = None

    def _iterate(self, pager: Any) -> Any:
        """The client's own iteration, but with this `_run`. So each page has a span."""
        return type(self._client)._iterate(self, pager)

    @contextmanager
    def _traced(self, work: Any) -> Iterator[Any]:
        """Gives the work to carry out within the span."""
        with _span(self._tracer, self._name, self._attributes) as span:
            self._last_request = work
            try:
                yield work if isinstance(work, Request) else self._noting_requests(work)
            finally:
                if (node := getattr(self._last_request, "node", None)) is not None:
                    host, port = parse_address(node.address)
                    span.set_attributes({"server.address": host, "server.port": port})

    def _noting_requests(self, steps: Any) -> Generator[Any, Any, Any]:
        with closing(steps):
            try:
                self._last_request = next(steps)
                while True:
                    self._last_request = steps.send((yield self._last_request))
            except StopIteration as done:
                return done.value


class _BlockingRunner(_Runner):
    def _run(self, work: Any) -> Any:
        with self._traced(work) as noted:
            return self._client._run(noted)


class _AwaitingRunner(_Runner):
    async def _run(self, work: Any) -> Any:
        with self._traced(work) as noted:
            return await self._client._run(noted)


@contextmanager
def _span(tracer: Any, name: str, attributes: dict[str, object]) -> Iterator[Any]:
    """The attributes' names follow OpenTelemetry's conventions for databases."""
    with tracer.start_as_current_span(
        f"tao.{name}",
        kind=sys.modules[TRACE_MODULE].SpanKind.CLIENT,
        attributes={"db.system.name": "tao", "db.operation.name": name, **attributes},
    ) as span:
        try:
            yield span
        except Exception as error:
            span.set_attribute("error.type", type(error).__name__)
            if isinstance(error, TaoError):
                span.set_attribute("db.response.status_code", error.code.name)
            raise


def _attributes_of(arguments: dict[str, Any]) -> dict[str, object]:
    """Types, ids and the size of a batch, but never data. Ids are text, since they may be unsigned."""
    attributes: dict[str, object] = {}
    size = 0
    for name, value in arguments.items():
        if name in _BATCHES and isinstance(value, list | tuple | set):
            size += len(value)
        elif (name in _TYPES or name in _IDS) and isinstance(value, Integral) and abs(int(value)) < 2**64:
            attributes[f"tao.{name}"] = int(value) if name in _TYPES else str(int(value))
    if size > 1:
        attributes["db.operation.batch.size"] = size
    return attributes
