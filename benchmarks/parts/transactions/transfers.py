"""Transfers among a few accounts with `graph.transaction`, from many callers and from one."""

import random
from collections import Counter
from functools import partial
from itertools import count
from time import monotonic
from typing import Any

import tao
from benchmarks.figures import Findings, Round, alternate, ratios, spread
from benchmarks.measuring.workers import run_scripts
from benchmarks.parts.cost.sides import Side
from benchmarks.parts.transactions.grid import ZONE, require
from benchmarks.systems.servers import Lab, connect
from tests.support.layouts import ids_in_quarters

ACCOUNTS = [id_ for number in (11, 12, 13) for id_ in ids_in_quarters(number)][:10]
CALLERS = 16
_ACCOUNT_TYPE = 1
_OPENING_BALANCE = 1_000_000
_ROUND_S = 2.0


def _transfer(payer: int, payee: int, tx: Any) -> None:
    paying, paid = tx.get_objects([payer, payee])
    tx.update_object(payer, {"balance": paying.fields["balance"] - 1})
    tx.update_object(payee, {"balance": paid.fields["balance"] + 1})


class _Teller:
    """Its client has the default timeout, after which a transfer has failed."""

    def __init__(self, grid: Side) -> None:
        self._client = tao.Client(grid.followers[0].address, zone=ZONE)
        self._client.cluster_map()
        self.close = self._client.close
        self.tally: Counter[str] = Counter()

    def transfer_for(self, seconds: float, caller: int, seed: int) -> None:
        seeded, end = random.Random(seed), monotonic() + seconds
        while (began := monotonic()) < end:
            payer, payee = seeded.sample(ACCOUNTS, 2)
            try:
                self._client.transaction(partial(_transfer, payer, payee))
            except tao.Conflict:
                self.tally["failed"] += 1
            else:
                self.tally.update([f"by {caller}", f"from {payer}", f"to {payee}"])
            self.tally[f"longest {caller}"] = max(self.tally[f"longest {caller}"], monotonic() - began)


def measure(lab: Lab, grid: Side, findings: Findings) -> None:
    balances, seeds = dict.fromkeys(ACCOUNTS, _OPENING_BALANCE), count()
    seconds = _ROUND_S * min(1, max(0.1, lab.scale))
    with connect(grid.followers[0]) as client:
        for id_ in ACCOUNTS:
            client.put_object(id_, _ACCOUNT_TYPE, {"balance": _OPENING_BALANCE})

    def play(callers: int) -> Round:
        scripts = [[("transfer_for", (seconds, caller, next(seeds)), None)] for caller in range(callers)]
        measured = run_scripts(partial(_Teller, grid), scripts, [node.pid for node in grid.nodes])
        # This is stricter than a constant total, which a transfer that was lost whole would leave.
        for id_ in ACCOUNTS:
            balances[id_] += measured.get(f"to {id_}", 0) - measured.get(f"from {id_}", 0)
        with connect(grid.followers[0]) as client:
            found = [each.fields["balance"] for each in client.get_objects(ACCOUNTS, strong=True)]
        require("the total of the balances", sum(found), _OPENING_BALANCE * len(ACCOUNTS))
        require("the balances", found, list(balances.values()))
        done = [measured.get(f"by {caller}", 0) for caller in range(callers)]
        elapsed_s = measured["requests"] / measured["per_second"]
        return {
            "per_second": sum(done) / elapsed_s,
            "least": min(done) / elapsed_s,
            "longest_ms": 1000 * max(measured.get(f"longest {caller}", 0) for caller in range(callers)),
            "starved": done.count(0),
            "failed": measured.get("failed", 0),
        }

    sides = alternate(
        {f"{CALLERS} callers": partial(play, CALLERS), "One caller": partial(play, 1)}, lab.rounds
    )
    many, one = sides.values()
    findings.at_least(
        f"Transfers a second among {len(ACCOUNTS)} accounts, {CALLERS} callers over one",
        ratios(many, one, "per_second"),
        1,
    )
    findings.none("Callers that made no transfer in a round", sum(each["starved"] for each in many))
    findings.none("Transfers that failed", sum(each["failed"] for each in many + one))
    findings.table(
        ["Transfers", "Per second", "The slowest caller's", "Longest, ms", "Failed"],
        [
            [
                side,
                spread([each["per_second"] for each in rounds], ",.0f"),
                spread([each["least"] for each in rounds], ",.1f"),
                f"{max(each['longest_ms'] for each in rounds):,.0f}",
                sum(each["failed"] for each in rounds),
            ]
            for side, rounds in sides.items()
        ],
    )
