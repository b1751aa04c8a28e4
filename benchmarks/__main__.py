"""Compares tao with Redis on private servers, in alternating rounds. Every reply is checked."""

import argparse
import json
import shutil
import sys

from benchmarks import report
from benchmarks.comparisons import COMPARISONS, Comparison
from benchmarks.load import Round, WrongReply, run_round
from benchmarks.servers import Servers, make_graph, serving

WARM_UP_S = 0.5


def positive(kind: type):
    def number(text: str):
        if not 0 < kind(text) < float("inf"):
            raise ValueError(text)
        return kind(text)

    return number


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "python -m benchmarks", description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument("--only", action="append", choices=COMPARISONS, help="a comparison to run")
    parser.add_argument("--rounds", type=positive(int), default=5, help="rounds for each side")
    parser.add_argument("--seconds", type=positive(float), default=3.0, help="length of a round")
    parser.add_argument(
        "--connections", type=positive(int), default=32, help="each has one request in flight"
    )
    parser.add_argument("--lists", type=positive(int), default=500, help="lists in the graph")
    parser.add_argument("--edges", type=positive(int), default=200, help="edges in each list")
    parser.add_argument("--json", action="store_true", help="print JSON")
    return parser.parse_args()


def measure(servers: Servers, comparison: Comparison, options: argparse.Namespace) -> dict:
    targets = [comparison.tao, comparison.baseline]
    for target in targets:
        run_round(target, options.connections, WARM_UP_S, at_least=len(target.exchanges))
    fills = servers.tao.counters()["fills"]
    rounds: dict[str, list[Round]] = {target.name: [] for target in targets}
    for _ in range(options.rounds):
        for target in targets:
            rounds[target.name].append(run_round(target, options.connections, options.seconds))
        targets.reverse()  # Neither side always goes first.
    if missed := servers.tao.counters()["fills"] - fills:
        sys.exit(
            f"{comparison.title}: {missed} reads missed the cache, so the figures are not of cached reads"
        )
    return report.summarise(comparison.title, rounds)


def main() -> None:
    options = parse_options()
    if sys.platform != "linux" or not shutil.which("redis-server"):
        sys.exit("the benchmarks need Linux, for a process's CPU time, and redis-server on the PATH")
    with serving(make_graph(options.lists, options.edges)) as servers:
        try:
            results = [
                measure(servers, COMPARISONS[name](servers), options) for name in options.only or COMPARISONS
            ]
        except WrongReply as error:
            sys.exit(str(error))
    machine = report.describe_machine()
    if options.json:
        print(json.dumps({"machine": machine, "options": vars(options), "results": results}, indent=2))
        return
    print(machine)
    print(
        f"{options.lists} lists of {options.edges} edges, {options.connections} connections, no pipelining,"
        f" {options.rounds} rounds of {options.seconds:g} s"
    )
    for summary in results:
        report.show(summary)


if __name__ == "__main__":
    main()
