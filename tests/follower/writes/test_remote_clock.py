"""A deadline that is converted to another process's clock is never later than it was."""

from hypothesis import given
from hypothesis import strategies as st

from tao.model.resending import RemoteClock


@given(
    offset_s=st.floats(-1e6, 1e6),
    rate=st.floats(0.9995, 1.0005),
    readings=st.lists(st.tuples(st.floats(0, 1000), st.floats(0, 5)), min_size=1),
    ahead_s=st.floats(0, 25),
)
def test_it_never_errs_on_the_late_side(offset_s, rate, readings, ahead_s):
    def remote_ms(time):
        return 1000 * (2e6 + offset_s + rate * time)

    clock, now = RemoteClock(), 10.0
    for gap_s, delay_s in readings:
        now += gap_s
        clock.note(int(remote_ms(now - delay_s)), now)
        assert clock.to_ms(now + ahead_s) <= remote_ms(now + ahead_s) + 0.001


def test_a_slow_reading_replaces_a_better_one_only_once_that_is_old():
    clock = RemoteClock()
    clock.note(500_000, 100)
    clock.note(500_000, 101)
    assert 501_990 <= clock.to_ms(102) <= 502_000
    clock.note(10_499_000, 10_100)
    assert 10_498_999 <= clock.to_ms(10_100) <= 10_499_000
