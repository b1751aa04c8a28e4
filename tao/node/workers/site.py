"""What a supervisor serves at `--http`: the routes of a node, for all of its workers together.

The workers know the cluster's tokens, so they decide who may see the metrics and the page.
"""

import asyncio
from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence
from http import HTTPStatus
from statistics import fmean

from prometheus_client import Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.parser import text_string_to_metric_families
from prometheus_client.registry import Collector

from tao.node.monitoring.charts import render_charts
from tao.node.monitoring.history import INTERVAL_S, Moment
from tao.node.monitoring.http_server import HTML, Response
from tao.node.monitoring.markup import tag
from tao.node.monitoring.metrics import CONTENT_TYPE
from tao.node.monitoring.routes import ALIVE, NO_SUCH_PATH, NO_TOKEN
from tao.node.monitoring.status_page import table_section
from tao.node.workers.supervisor import Supervisor
from tao.node.workers.worker import Worker

# The server gives an answer three seconds, and a worker takes up to one to ask the other nodes for the page.
_METRICS_S = 2.0
_HISTORY_S = 1.0
_PAGE_S = 1.8
_NO_WORKER = Response(HTTPStatus.SERVICE_UNAVAILABLE, "no worker answers\n")


class WorkersSite:
    def __init__(self, supervisor: Supervisor) -> None:
        self._supervisor = supervisor
        self._workers = supervisor.workers

    async def respond(self, path: str, token: str | None) -> Response:
        if path == "/metrics":
            return await self._metrics(token)
        if path == "/":
            return await self._page(token)
        if path == "/readyz":
            return self._readiness()
        return ALIVE if path == "/healthz" else NO_SUCH_PATH

    def _readiness(self) -> Response:
        if self._supervisor.stopping.is_set():
            return Response(HTTPStatus.SERVICE_UNAVAILABLE, "shutting down\n")
        ready, count = sum(each.is_ready for each in self._workers), len(self._workers)
        status = HTTPStatus.OK if self._supervisor.is_ready else HTTPStatus.SERVICE_UNAVAILABLE
        return Response(status, "ready\n" if ready == count else f"{ready} of {count} workers are ready\n")

    async def _metrics(self, token: str | None) -> Response:
        asked = (each.ask("http", "/metrics", token, within_s=_METRICS_S) for each in self._workers)
        replies = zip(self._workers, await asyncio.gather(*asked), strict=True)
        answers = {worker: Response(*reply) for worker, reply in replies if reply is not None}
        if any(each.status != HTTPStatus.OK for each in answers.values()):
            return NO_TOKEN
        if not answers:
            return _NO_WORKER
        merged = MergedMetrics(self._workers, {worker: each.body for worker, each in answers.items()})
        # On a thread, so that the metrics of many workers hold up no check of their health.
        return Response(
            HTTPStatus.OK, (await asyncio.to_thread(generate_latest, merged)).decode(), CONTENT_TYPE
        )

    async def _page(self, token: str | None) -> Response:
        asked = (each.ask("history", token, within_s=_HISTORY_S) for each in self._workers)
        replies = zip(self._workers, await asyncio.gather(*asked), strict=True)
        histories = {worker: reply for worker, reply in replies if reply is not None}
        if False in histories.values():
            return NO_TOKEN
        if not histories:
            return _NO_WORKER
        moments = combine_histories([[Moment(*each) for each in history] for history in histories.values()])
        headings = ["Worker", "Node", "Shard", "Process", "State", "Restarts"]
        own_part = tag(
            "div",
            tag("section", tag("h2", "This host's last minutes"), render_charts(moments)),
            tag("p", "Rates are of all workers together. Latency and lag are the worst worker's."),
            table_section("Workers", headings, [_row(each, each in histories) for each in self._workers]),
        )
        page = await next(iter(histories)).ask("page", own_part, within_s=_PAGE_S)
        return _NO_WORKER if page is None else Response(HTTPStatus.OK, page, HTML)


class MergedMetrics(Collector):
    """Each worker's own metrics, with its number as a further label, and what the supervisor knows of it."""

    def __init__(self, workers: Sequence[Worker], texts: Mapping[Worker, str]) -> None:
        self._workers = workers
        self._texts = texts

    def collect(self) -> Iterator[Metric]:
        up = GaugeMetricFamily("tao_worker_up", "1 if the worker gave its metrics.", labels=["worker"])
        restarts = CounterMetricFamily("tao_worker_restarts", "Starts after the first.", labels=["worker"])
        for worker in self._workers:
            up.add_metric([str(worker.number)], worker in self._texts)
            restarts.add_metric([str(worker.number)], worker.restarts)
        families: dict[str, Metric] = {}
        for worker, text in self._texts.items():
            for own in text_string_to_metric_families(text):
                family = families.setdefault(own.name, Metric(own.name, own.documentation, own.type))
                for sample in own.samples:
                    family.add_sample(
                        sample.name, sample.labels | {"worker": str(worker.number)}, sample.value
                    )
        yield from (up, restarts, *families.values())


def combine_histories(histories: Sequence[Sequence[Moment]]) -> list[Moment]:
    """At each moment of the longest one. The workers share the monotonic clock, but not their rhythm."""
    combined = []
    for at_s in (each.at_s for each in max(histories, key=len)):
        found = [moment for history in histories if (moment := _nearest(history, at_s)) is not None]
        worst = Moment(*(max(_known(values), default=None) for values in zip(*found, strict=True)))  # type: ignore[arg-type]
        reading = [each for each in found if each.hit_rate is not None and each.calls_per_s]
        calls = [each.calls_per_s for each in reading]
        combined.append(
            worst._replace(
                at_s=at_s,
                calls_per_s=sum(each.calls_per_s for each in found),
                errors_per_s=sum(each.errors_per_s for each in found),
                hit_rate=fmean([each.hit_rate or 0 for each in reading], calls) if reading else None,
                cache_fill=fmean(each.cache_fill for each in found),
            )
        )
    return combined


def _nearest(history: Sequence[Moment], at_s: float) -> Moment | None:
    after = bisect_left(history, at_s, key=lambda each: each.at_s)
    near = [
        each for each in history[max(0, after - 1) : after + 1] if abs(each.at_s - at_s) < 1.5 * INTERVAL_S
    ]
    return min(near, key=lambda each: abs(each.at_s - at_s), default=None)


def _known(values: Sequence[float | None]) -> list[float]:
    return [each for each in values if each is not None]


def _row(worker: Worker, has_answered: bool) -> Sequence[object]:
    if has_answered:
        state = "ready" if worker.has_caught_up else "catching up"
    else:
        state = tag("b", "does not answer" if worker.pid else "waiting to start again", class_="bad")
    return worker.number, worker.address, worker.shard, str(worker.pid or ""), state, worker.restarts
