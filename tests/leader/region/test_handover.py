from tests.support.lab import until


async def test_a_node_reads_its_writes_when_a_lagging_regional_leader_returns(lab):
    leader = await lab.node()
    await leader.call_basic("addAssoc", 1, 7, 1, "")
    first, second = sorted(
        [await lab.node(region="eu", lease_s=3) for _ in range(2)], key=lambda node: node.address
    )
    await until(lambda: first.term and not second.term)
    await first.settle()
    await second.settle()
    assert await second.call_basic("listAssoc", 1, 7, 0, 10) == [1]

    async def follow_first(wanted):
        second.cut_off_from = set() if wanted else {first.address}
        await until(lambda: bool(second.term) != wanted)

    first.pulled.hold()
    await follow_first(False)
    await second.call_basic("addAssoc", 1, 7, 2, "")
    gaps = second.counter("stream_gaps")
    await follow_first(True)
    await until(lambda: second.counter("stream_gaps") > gaps)
    assert await second.call_basic("listAssoc", 1, 7, 0, 10) == [2, 1]


async def test_a_regional_leader_that_alone_is_cut_off_is_passed_over(lab):
    await lab.node()
    first, second = sorted(
        [await lab.node(region="eu", lease_s=1.5) for _ in range(2)], key=lambda node: node.address
    )
    await until(lambda: first.term and not second.term)
    first.pulled.hold()
    await until(lambda: second.term and not second.follower.degraded, "the other node to lead")
