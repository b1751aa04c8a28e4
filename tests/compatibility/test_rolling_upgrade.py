"""A cluster is upgraded one node at a time, while both versions' clients write and read."""

import json
from contextlib import ExitStack, closing, contextmanager

import pytest

from tests.compatibility.builds import connect, wait_until_ready
from tests.compatibility.increments import Increments
from tests.compatibility.programs import load
from tests.support import Child, wait_until

pytestmark = pytest.mark.slow

# Enough for every size of data, both directions of the pair, and a new client.
ROUNDS_PER_STEP = 5


class Load:
    """A process for each build's clients. One ends at its first failed call or wrong answer."""

    def __init__(self, stack, builds, nodes, folder):
        self._drained_file = folder / "drained"
        self._name_drained("")
        addresses = [node.address for node in nodes]
        self._children = []
        for index, build in enumerate(builds):
            command = build.command_line(
                "programs.load", 1 + index * load.WORKERS, self._drained_file, *addresses
            )
            self._children.append(stack.enter_context(Child(f"the clients of {build}", command)))

    def rounds(self):
        """How many each worker has finished."""
        lines = [line for child in self._children for line in child.output.split("\n")[:-1]]
        workers = range(1, 1 + load.WORKERS * len(self._children))
        return dict.fromkeys(workers, 0) | dict(map(json.loads, lines))

    def go_on(self, step, rounds=ROUNDS_PER_STEP):
        before = self.rounds()

        def has_advanced():
            for child in self._children:
                assert child.running, f"{child.name} failed {step}:\n{child.log_tail()}"
            return all(done >= before[worker] + rounds for worker, done in self.rounds().items())

        wait_until(has_advanced, f"calls to go on {step}", timeout=60)

    @contextmanager
    def draining(self, node):
        """Meanwhile clients send it no writes, though other nodes do."""
        self._name_drained(node.address)
        self.go_on(f"while {node.name} was drained", rounds=2)  # The first may have begun already.
        yield
        self._name_drained("")

    def _name_drained(self, address):
        new = self._drained_file.with_suffix(".new")
        new.write_text(address)
        new.replace(self._drained_file)

    def stop(self):
        for child in self._children:
            assert child.terminate() == 0, child.log_tail()
        return self.rounds()


def check_node(node, rounds):
    """Its cache has every acknowledged write and no other, in both directions."""
    with connect(node) as client:
        for worker, count in rounds.items():
            wanted = [(load.target(worker, each), load.data(worker, each)) for each in load.surviving(count)]
            assert [(edge.to_id, edge.data) for edge in client.iter_assocs(load.LIKES, worker)] == wanted
            targets = [load.target(worker, each) for each in range(count)]
            counts = client.multi_get_count(load.LIKED_BY, targets)
            assert {each.from_id: each.count for each in counts if each.count} == {to: 1 for to, _ in wanted}
            assert client.get_object(worker).fields == {"rounds": count}
    return True


def test_no_call_fails_and_no_write_is_lost(last_release, current, mysql_url, tmp_path):
    def leaders():
        return [shard["leader"] for shard in current.tao("status", db=mysql_url)["shards"]]

    def restart(node, build):
        with clients.draining(node):
            assert node.terminate() == 0
        node.program = build.command_line("tao")
        wait_until_ready(node.start(leader=False))

    def expect_leaders(*expected):
        wait_until(lambda: leaders() == [node.address for node in expected], "the expected leaders")

    last_release.tao("init --shards 2", db=mysql_url)
    last_release.tao(f"type set {load.LIKES} --inverse {load.LIKED_BY}", db=mysql_url)
    with ExitStack() as stack:
        first0, first1 = last_release.serve_shards(stack, mysql_url, "s0", "s1")
        second0, second1 = last_release.serve_shards(stack, mysql_url, "s0", "s1")
        nodes = [first0, second0, first1, second1]
        clients = Load(stack, [last_release, current], nodes, tmp_path)
        increments = stack.enter_context(closing(Increments(nodes)))
        clients.go_on("before the upgrade")
        current.tao("migrate", db=mysql_url)

        restart(second0, current)
        expect_leaders(first0, first1)
        clients.go_on("while the release led this build")

        current.tao(f"shard switchover s0 --to {second0.address} --yes", db=mysql_url)
        expect_leaders(second0, first1)
        restart(first0, last_release)  # As a supervisor would, before that node's turn to be upgraded.
        clients.go_on("while this build led the release, and the other shard was the release's")

        restart(second1, current)
        restart(first0, current)
        expect_leaders(second0, first1)
        clients.go_on("while only one leader was the release's")

        restart(first1, current)
        expect_leaders(second0, second1)
        clients.go_on("after the upgrade")

        rounds = clients.stop()
        increments.check()
        for node in nodes:
            # Another node's last write may still be on its way to this one.
            wait_until(lambda node=node: check_node(node, rounds), node.name, ignoring=AssertionError)
        with connect(first0) as client:
            inverses = {(edge.from_id, edge.to_id): edge.data for edge in client.scan_assocs(load.LIKED_BY)}
        assert inverses == {
            (load.target(worker, each), worker): load.data(worker, each)
            for worker, count in rounds.items()
            for each in load.surviving(count)
        }
        assert current.tao("check", db=mysql_url)["problems"] == []
        assert [node.name for node in nodes if "Traceback" in node.log] == []
