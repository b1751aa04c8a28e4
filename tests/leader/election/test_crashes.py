"""A bug in a background task must not leave a node that looks well and is stale."""

from tests.support.lab import until


def failing_once(owner, name):
    real = getattr(owner, name)

    def fail(*_args):
        setattr(owner, name, real)
        raise ValueError("planted")

    setattr(owner, name, fail)


async def test_a_follower_whose_stream_crashes_catches_up(lab):
    leader, follower = await lab.nodes(2)
    await follower.call_basic("listAssoc", 1, 7, 0, 10)
    failing_once(follower.follower.subscription, "_apply")
    await leader.call_basic("addAssoc", 1, 7, 1, "")
    await until(lambda: follower.call_basic("listAssoc", 1, 7, 0, 10), "the write to be seen")


async def test_a_node_whose_catalog_watcher_crashes_stops(lab):
    node = await lab.node()
    failing_once(node.watcher, "_read")
    node.watcher.poll_soon()
    await until(node.stopping.is_set, "the node to stop")
    assert node.crashed
