"""Watches every commit from inside the databases, where a second writer shows even if no client saw it."""

from tao.storage.rows.fences import Fence, FenceState
from tests.faults.judging.history import COMMIT_ALLOWANCE_S, Span
from tests.faults.judging.rules import Rule, Violation

_ROW_TABLES = ("tao_edge", "tao_object")


class CommitMonitor:
    def __init__(self, servers, history):
        self.violations = []
        self.taps = []  # Each is shown every commit, before the sender has its reply.
        self._history = history
        self._scheduler = servers[0].scheduler
        self._writers = {}  # The process that has written each slot, under each owner of its fence.
        self._counters = {}  # The last that rows of each slot were written with.
        for server in servers:
            server.on_commit = self._watch

    def _watch(self, sender, changes):
        self._check(sender.process, changes)
        self._note_times(sender.sent_at, changes)
        for tap in list(self.taps):
            tap(sender, changes)

    def _note_times(self, sent_at, changes):
        """Only the first commit with a put's data is the put's: an inverse or a move may copy it later."""
        for table, _, new in changes:
            for value in new if table == "tao_edge" and new else ():
                if isinstance(value, bytes):
                    self._history.commits_sent.setdefault(value, sent_at)
        now = self._scheduler.now
        if now - sent_at > COMMIT_ALLOWANCE_S / 2 and any(each.table in _ROW_TABLES for each in changes):
            self._history.held_commits.append(Span(sent_at, now))

    def _check(self, process, changes):
        written = {(old or new)[0] for table, old, new in changes if table in ("tao_list", "tao_object")}
        for table, old, new in changes if written else []:
            if table == "tao_fence" and old and new[0] in written and old[3] != FenceState.INCOMING:
                self._check_fence(process, Fence(*old), Fence(*new))
                self._check_counters(Fence(*old), Fence(*new))

    def _check_counters(self, old, new):
        sequence, edge_number = self._counters.get(old.slot, (0, 0))
        if old.last_sequence < sequence or old.last_edge_number < edge_number:
            self.violations.append(Violation(Rule.NO_REUSE, f"{old} was written after sequence {sequence}"))
        self._counters[old.slot] = new.last_sequence, new.last_edge_number

    def _check_fence(self, process, old, new):
        first = self._writers.setdefault((old.slot, old.owner), process)
        if first is not process:
            fault = f"{first.host} has written under it"
        elif old.state > FenceState.LOGGING:
            fault = "it takes no writes"
        elif new.last_sequence < old.last_sequence:
            fault = f"it went back to {new}"
        else:
            return
        self.violations.append(Violation(Rule.ONE_WRITER, f"{process.host} wrote under {old}, but {fault}"))
