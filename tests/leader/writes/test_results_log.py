"""What a leader remembers of recent operations, and for how long."""

from time import monotonic

from leader.writes.results_log import RecentResults
from tao.model.resending import MAX_CALL_LIFE_S, RESULT_KEPT_S
from tao.routing.outcomes import Outcome, pack

ONE, OTHER = bytes(16), b"\1" * 16


def entries(*names):
    return [(call_id, index, Outcome(True, 0, index, 1)) for call_id, index in names]


def add(results, *names):
    results.add(pack(entries(*names)), entries(*names))


def test_an_operation_is_found_by_its_call_and_index_in_whichever_record():
    results = RecentResults()
    add(results, (ONE, 0))
    assert results.find(ONE, 0) == Outcome(True, 0, 0, 1, is_repeat=True)
    assert results.find(ONE, 1) is results.find(OTHER, 0) is None
    add(results, (ONE, 5), (OTHER, 2), (ONE, 1))
    add(results, (ONE, 3))
    assert [found.version for index in range(7) if (found := results.find(ONE, index))] == [0, 1, 3, 5]
    assert [index for index in range(7) if results.find(OTHER, index)] == [2]


def test_results_outlast_every_attempt_and_are_then_forgotten_a_few_at_a_time():
    results, began = RecentResults(), monotonic()
    for index in range(100):
        add(results, (ONE, index))
    assert not results.forget_old(began + MAX_CALL_LIFE_S) and results.find(ONE, 0)
    later = monotonic() + RESULT_KEPT_S + 1
    assert results.forget_old(later) and not results.find(ONE, 0) and results.find(ONE, 99)
    assert not results.forget_old(later) and not any(results._tables)


def test_rows_of_the_log_are_loaded_and_a_new_term_forgets_them():
    results = RecentResults()
    term = results.term
    results.load([(7, 1, 0, 0, 0, pack(entries((ONE, 0)))), (7, 2, 0, 0, 0, pack([]))])
    assert results.find(ONE, 0).is_repeat and results.loaded == {(7, 1), (7, 2)}
    results.clear()
    assert results.find(ONE, 0) is None and not results.loaded and results.term != term
