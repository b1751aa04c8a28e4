from contextlib import ExitStack

import pytest

from follower.feed import pacing


@pytest.mark.parametrize(
    ("readers", "changes_per_s", "pause_s"),
    [(1, 50_000, 0), (100, 900, 0), (2, 2000, 0.025), (3, 2000, 0.05), (100, 50_000, 0.1)],
)
def test_only_several_readers_under_heavy_writes_wait(monkeypatch, readers, changes_per_s, pause_s):
    now = 0.0
    monkeypatch.setattr(pacing, "monotonic", lambda: now)
    pace = pacing.FeedPace()
    with ExitStack() as stack:
        for _ in range(readers):
            stack.enter_context(pace.reader())
        pace.count_changes(changes_per_s)
        now += 1
        assert pace.pause_s() == pytest.approx(pause_s)
        now += 1  # The writes have stopped.
        assert pace.pause_s() == 0
