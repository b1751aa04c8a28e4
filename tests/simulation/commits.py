"""Watches every commit from inside the databases, where a second writer shows even if no client saw it."""

from tao.storage.rows.fences import Fence, FenceState
from tests.faults.judging.checker import Rule, Violation


class CommitMonitor:
    def __init__(self, servers):
        self.violations = []
        self._writers = {}  # The process that has written each slot, under each owner of its fence.
        for server in servers:
            server.on_commit = self._check

    def _check(self, process, changes):
        written = {(old or new)[0] for table, old, new in changes if table in ("tao_list", "tao_object")}
        for table, old, new in changes if written else []:
            if table == "tao_fence" and old and new[0] in written and old[3] != FenceState.INCOMING:
                self._check_fence(process, Fence(*old), Fence(*new))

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
