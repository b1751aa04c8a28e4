"""The compiled and the uncompiled build give the same bytes, the same values and the same errors."""

from collections import Counter

import pytest

from tao.cli.common.builds import is_compiled
from tests.native.transcript import transcript
from tests.native.uncompiled import run_uncompiled


@pytest.mark.skipif(not is_compiled(), reason="needs the compiled build")
@pytest.mark.parametrize(
    ("name", "seeds", "outcomes"),
    [
        ("codec", 100, ["encoded", "not encoded", "decoded", "malformed", "invalid"]),
        ("streams", 200, ["message", "left", "malformed"]),
        ("reads", 40, ["hit", "no hit", "answered", "refused", "damaged object"]),
        ("walks", 15, ["answered", "refused"]),
        ("table", 40, ["kept", "evicted"]),
    ],
)
def test_both_builds_see_the_same(name, seeds, outcomes):
    compiled = transcript(name, seeds)
    code = f"from tests.native.transcript import transcript; print(*transcript({name!r}, {seeds}), sep='\\n')"
    for ours, theirs in zip(compiled, run_uncompiled(code).splitlines(), strict=True):
        assert ours == theirs
    seen = Counter(line.partition(":")[0] for line in compiled)
    assert min(seen[outcome] for outcome in outcomes) >= 10, f"the scenario reaches too little: {seen}"
