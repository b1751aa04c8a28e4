"""What makes a transaction start again, what does not, and how it ends."""

import asyncio
from itertools import count
from time import monotonic

import pytest

import tao
from tao.model.limits import MAX_TRANSACTION_WRITES
from tests.support import wait_until
from tests.transactions.conftest import FOLLOWED_BY, FOLLOWS, LIKES, POST, USER
from tests.transactions.helping import put


def disturbed(graph, function, disturb):
    """Runs the transaction, with `disturb` before its first commit. Gives each attempt's result."""
    results = []

    def run(tx):
        results.append(function(tx))
        if len(results) == 1:
            disturb()

    graph.transaction(run)
    return results


def test_no_update_is_lost(graph, other, ids):
    graph.put_object(ids[0], POST, {"n": 1})

    def double(tx):
        tx.update_object(ids[0], {"n": 2 * tx.get_object(ids[0]).fields["n"]})

    disturbed(graph, double, lambda: other.increment(ids[0], "n", 10))
    assert graph.get_object(ids[0]).fields == {"n": 22}


def test_two_doctors_cannot_both_go_off_call(graph, other, ids):
    def leave(me, colleague):
        return lambda tx: tx.is_assoc(LIKES, colleague, 1) and tx.delete_assoc(LIKES, me, 1)

    graph.write_batch([put(LIKES, id_, 1) for id_ in ids[:2]])
    assert disturbed(graph, leave(*ids[:2]), lambda: other.transaction(leave(ids[1], ids[0]))) == [
        True,
        False,
    ]
    assert graph.is_assoc(LIKES, ids[0], 1)


PHANTOMS = {
    "edge": lambda tx, star, fan: tx.is_assoc(FOLLOWED_BY, star, fan),
    "count": lambda tx, star, fan: tx.get_assoc_count(FOLLOWED_BY, star),
    "page": lambda tx, star, fan: tx.list_assoc(FOLLOWED_BY, star, 0, 5),
    "combination": lambda tx, star, fan: list(tx.combine(any_of=[(LIKES, star), (FOLLOWS, fan)])),
    "removal": lambda tx, star, fan: tx.delete_assoc(FOLLOWS, fan, star),
    "pop": lambda tx, star, fan: tx.pop_assocs(FOLLOWS, fan),
    "object": lambda tx, star, fan: tx.get_object(fan),
    "value": lambda tx, star, fan: tx.find_object(USER, "name", f"FAN {fan}"),
}


@pytest.mark.parametrize("read", PHANTOMS.values(), ids=PHANTOMS)
def test_what_was_absent_is_checked_too(graph, other, ids, read):
    star, fan = ids[:2]

    def arrive():
        other.put_object(fan, USER, {"name": f"fan {fan}"})
        other.write_batch([put(FOLLOWS, fan, star)], atomic=True)

    results = disturbed(graph, lambda tx: read(tx, star, fan), arrive)
    assert not results[0] and results[-1]


def test_blind_writes_and_lookups_do_not_conflict_with_the_rest_of_a_list(graph, other, ids):
    def follow(tx):
        tx.put_object(ids[0], POST, {})
        return tx.is_assoc(LIKES, ids[0], 1), tx.add_assoc(LIKES, ids[0], 2)

    def disturb():
        other.write_batch([put(LIKES, ids[0], 2), put(LIKES, ids[0], 3)])
        other.put_object(ids[0], POST, {"n": 1})

    assert disturbed(graph, follow, disturb) == [(False, True)]


def test_reads_are_repeatable_or_the_attempt_ends(graph, other, ids):
    seen = []

    def read(tx):
        seen.append(tx.get_assoc_count(LIKES, ids[0]))
        if len(seen) == 1:
            graph.add_assoc(LIKES, ids[0], 1)
        seen.append(tx.get_assoc_count(LIKES, ids[0]))
        seen.append(tx.list_assoc(LIKES, ids[0], 0, 5))

    graph.transaction(read)
    assert seen == [0, 0, 1, 1, [1]]


def test_a_removal_that_comes_meanwhile_stops_a_put_with_keep_newer(graph, other, ids):
    edge = LIKES, ids[0], 1

    def late_put(tx):
        return tx.put_assoc(*edge, b"", time=5, keep_newer=True).applied, tx.is_assoc(*edge)

    results = disturbed(graph, late_put, lambda: other.delete_assoc(*edge, time=5, keep_newer=True))
    assert results == [(True, True), (False, False)] and not graph.is_assoc(*edge)


def test_an_exception_writes_nothing_and_is_raised_only_if_the_reads_held(graph, other, ids):
    seen = []

    def fail(tx):
        tx.add_assoc(LIKES, ids[0], 1)
        seen.append(tx.get_object(ids[0]) is not None)
        if len(seen) == 1:
            other.put_object(ids[0], POST, {})
        raise KeyError(seen[-1])

    with pytest.raises(KeyError, match="True"):
        graph.transaction(fail)
    assert seen == [False, True] and not graph.is_assoc(LIKES, ids[0], 1, strong=True)


def test_a_taken_value_is_raised_at_once_and_writes_nothing(graph, ids):
    graph.add_object(USER, {"name": f"taken {ids[0]}"})
    attempts = count()

    def sign_up(tx):
        next(attempts)
        tx.add_assoc(LIKES, ids[0], tx.add_object(USER, {"name": f"TAKEN {ids[0]}"}))

    with pytest.raises(tao.Conflict, match=r"^CONFLICT: another object .* 'name'"):
        graph.transaction(sign_up)
    assert next(attempts) == 1 and graph.get_assoc_count(LIKES, ids[0], strong=True) == 0


def test_endless_conflicts_end_in_time(cluster, other, ids):
    def always_late(tx):
        tx.add_assoc(LIKES, ids[0], 1)
        tx.get_object(ids[0])
        other.put_object(ids[0], POST, {})

    began = monotonic()
    with tao.Client(cluster.address, timeout_s=2) as hasty, pytest.raises(tao.Conflict) as raised:
        hasty.transaction(always_late)
    assert 1 <= monotonic() - began < 10
    assert f"object {ids[0]}" in raised.value.message and not other.is_assoc(LIKES, ids[0], 1, strong=True)


@pytest.mark.parametrize("goes_on", [False, True])
def test_a_slow_function_does_not_commit(cluster, graph, ids, goes_on):
    def slow(tx):
        tx.add_assoc(LIKES, ids[0], 1)
        end = monotonic() + 0.1
        wait_until(lambda: monotonic() > end, "the transaction's time to pass")
        return goes_on and tx.get_object(ids[0])

    with tao.Client(cluster.address, timeout_s=0.1) as hasty, pytest.raises(tao.Conflict, match="too long"):
        hasty.transaction(slow)
    assert not graph.is_assoc(LIKES, ids[0], 1, strong=True)


def test_a_list_can_be_emptied_while_it_is_iterated_over(graph, ids):
    """Its checks and removals would be too many, unless the list's version stood for the checks."""
    size = MAX_TRANSACTION_WRITES * 2 // 3
    graph.write_batch([put(LIKES, ids[0], to_id, time=1) for to_id in range(size)])

    def empty(tx):
        tx.add_assoc(LIKES, ids[1], 1)
        edges = tx.iter_assocs(LIKES, ids[0], page_size=300)
        return [each.to_id for each in edges if tx.delete_assoc(LIKES, ids[0], each.to_id)]

    assert graph.transaction(empty) == list(reversed(range(size)))
    assert graph.get_assoc_count(LIKES, ids[0]) == 0


def test_very_many_lookups_are_checked_by_their_list(graph, other, ids):
    def look(tx):
        tx.add_assoc(LIKES, ids[1], 1)
        return tx.filter_assoc(LIKES, ids[0], range(MAX_TRANSACTION_WRITES + 1))

    results = disturbed(graph, look, lambda: other.add_assoc(LIKES, ids[0], 7))
    assert (results[0], results[-1]) == (set(), {7})


def test_too_many_reads_are_refused_with_the_reason(graph, ids):
    writes = [put(LIKES, id_, 1) for id_ in ids[:MAX_TRANSACTION_WRITES]]
    with pytest.raises(tao.InvalidArgument, match=r"2001 writes.*each check"):
        graph.transaction(lambda tx: (tx.get_object(ids[0]), tx.write_batch(writes)))


def test_tasks_that_transfer_among_few_accounts_all_finish_and_keep_the_total(cluster, graph, ids):
    accounts, attempts = ids[:4], count()
    for id_ in accounts:
        graph.put_object(id_, POST, {"n": 100})

    async def caller(client, number):
        payer, payee = accounts[number % 4], accounts[(number + 1 + number // 4) % 4]

        async def transfer(tx):
            next(attempts)
            one, two = await asyncio.gather(tx.get_object(payer), tx.get_object(payee))
            await tx.update_object(payer, {"n": one.fields["n"] - number})
            await tx.update_object(payee, {"n": two.fields["n"] + number})
            await tx.add_assoc(LIKES, ids[0], number)
            return [edge.to_id async for edge in tx.iter_assocs(LIKES, ids[0], page_size=3)]

        return await client.transaction(transfer)

    async def main():
        async with tao.AsyncClient(cluster.address, timeout_s=60) as client:
            return await asyncio.gather(*[caller(client, number) for number in range(8)])

    assert sorted(map(len, asyncio.run(main()))) == list(range(1, 9))
    assert sum(each.fields["n"] for each in graph.get_objects(accounts, strong=True)) == 400
    assert next(attempts) <= 8 * 2 + 2  # They took turns, so hardly any had to start again twice.


def test_a_transaction_does_not_wait_for_ever_for_one_that_waits_for_it(cluster, ids):
    seen = []

    def outer(tx):
        seen.append(tx.get_object(ids[0]).fields["n"])
        if len(seen) < 3:
            graph.transaction(lambda inner: inner.increment(ids[0], "n"))

    with tao.Client(cluster.address, timeout_s=20) as graph:
        graph.put_object(ids[0], POST, {"n": 0})
        graph.transaction(outer)
    assert seen == [0, 1, 2]
