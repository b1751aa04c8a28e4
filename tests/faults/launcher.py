"""`python -m tests.faults.launcher CHANGE serve ...`: the `tao` command, with gates and one thing wrong."""

import gc
import os
import signal
import sys
import time
from functools import partial
from types import SimpleNamespace
from unittest.mock import patch

from tao.messages.peer import SlotSpan
from tests.faults import gates

HOUR_S = 3600
_RECENT_RESULTS = "leader.writes.results_log.RecentResults"
_STATEMENTS = "tao.storage.writes.commit_statements"


def program(change="none"):
    return sys.executable, "-m", "tests.faults.launcher", change


def _replace(target, new):
    patch(target, new).start()  # Unlike an assignment, this fails if the target has been renamed.


def _shift_clock(seconds):
    now, now_ns = time.time, time.time_ns
    _replace("time.time", lambda: now() + seconds)
    _replace("time.time_ns", lambda: now_ns() + seconds * 10**9)


def _spin_on_signal(seconds):
    def spin(*_details):
        print("spinning", file=sys.stderr, flush=True)
        ends_at = time.monotonic() + seconds
        while time.monotonic() < ends_at:
            pass
        print("spun", file=sys.stderr, flush=True)

    signal.signal(signal.SIGUSR1, spin)  # Handlers run on the event loop's thread.


def _closed_port(_address):
    return "127.0.0.1", 0


def _stay_in_office():
    """Or a probe of the fence would depose the leader before it could write."""
    from leader.fencing.held_slots import HeldSlots

    _replace("leader.term.HeldSlots", lambda epoch, *_: HeldSlots(epoch, lambda: None, lambda: None))


def _disable_fence():
    _replace("leader.writes.transaction.fence_admits", lambda *_: True)
    _replace("tao.storage.rows.fences.Fence.admits", lambda *_: True)
    _stay_in_office()


def _disable_check_of_guesses():
    _replace(f"{_STATEMENTS}.fence_is_as_expected", lambda *_: "TRUE")
    _replace(f"{_STATEMENTS}.row_is_as_expected", lambda *_: "TRUE")
    _replace("leader.writes.guesses._PAUSE_AFTER_LOCK_S", 0)  # Its successor locks the fences.
    _replace("tao.storage.rows.fences.Fence.admits", lambda *_: True)  # Or a read would give up the slot.
    _stay_in_office()


def _pop_without_removing_all():
    from leader.plans.pop_plan import PopPlan

    def plan(edges, *details):
        def store(rows, to_id, *change):
            return to_id % 5 and edges.store(rows, to_id, *change)

        return PopPlan(SimpleNamespace(store=store), *details)

    _replace("leader.plans.batch_plan.PopPlan", plan)


def _disable_distrust():
    """After a gap in the stream, and after a change of leader."""
    _replace("tao.routing.subscription.ALL_SLOTS", ())
    _replace("follower.role.ALL_SLOTS", ())
    _replace("leader.store.SlotSpan", lambda first, _last: SlotSpan(first, first))


def _abort_without_asking():
    from leader.sweeps.recovery import Recovery
    from tao.routing.outcomes import Outcome

    async def resolve(*_details):
        return Outcome(False, 0, 0, 1)

    def recovery(locks, steps, *details):
        hasty = SimpleNamespace(resolve=resolve, finish=steps.finish, forget_soon=steps.forget_soon)
        return Recovery(locks, hasty, *details)

    _replace("leader.term.Recovery", recovery)


def _accept_all_evidence():
    _replace("tao.model.atomic.evidence.is_atomic", lambda _parts: True)
    _replace("tao.client.methods.batches.is_atomic", lambda _parts: True)


CHANGES = {
    "none": lambda: None,
    "clock-ahead": partial(_shift_clock, HOUR_S),
    "clock-behind": partial(_shift_clock, -HOUR_S),
    "busy-loop": partial(_spin_on_signal, 5),
    "other-host": partial(_replace, "socket.gethostname", lambda: "elsewhere"),
    "no-links": partial(_replace, "tao.routing.links.peer_link.parse_address", _closed_port),
    "no-fence": _disable_fence,
    "no-check-of-guesses": _disable_check_of_guesses,
    "no-distrust": _disable_distrust,
    "no-trial": partial(_replace, "leader.plans.batch_plan.outcomes_if_refused", lambda *_: None),
    "pop-leaves-some": _pop_without_removing_all,
    "no-locks": partial(_replace, "leader.locks.claims.ClaimSet.conflicts_with", lambda *_: False),
    "aborts-without-asking": _abort_without_asking,
    "slow-recovery": partial(_replace, "leader.sweeps.recovery._MIN_PATIENCE_S", 10),
    "accepts-all-evidence": _accept_all_evidence,
    "skips-undecided": partial(_replace, "leader.feed.stream.FeedStream.is_decided", lambda *_: True),
    "forgets-results": partial(_replace, f"{_RECENT_RESULTS}.find", lambda *_: None),
    "reads-no-log": partial(_replace, f"{_RECENT_RESULTS}.load", lambda *_: None),
}

if __name__ == "__main__":
    gc.set_threshold(100_000)  # As `tao` does for its imports, when it is the process's own program.
    CHANGES[sys.argv.pop(1)]()
    if gates.VARIABLE in os.environ:
        gates.install()

    from tao.cli.main import main

    main()
