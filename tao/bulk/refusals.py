"""The rows that could not be stored, in work that goes on without them."""

import threading

_EXAMPLES = 10


class Refusals:
    def __init__(self) -> None:
        self.count = 0
        self.examples: list[str] = []
        self._lock = threading.Lock()  # A loader's senders share it.

    def add(self, reason: str) -> None:
        with self._lock:
            self.count += 1
            if len(self.examples) < _EXAMPLES:
                self.examples.append(reason)


def describe_refusals(*sources: Refusals) -> dict[str, object]:
    examples = [reason for each in sources for reason in each.examples]
    return {"refused": sum(each.count for each in sources), "refusals": examples[:_EXAMPLES]}
