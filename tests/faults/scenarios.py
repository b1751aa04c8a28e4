"""Every scenario by name, and the run that any of them can follow any other in."""

from contextlib import ExitStack, contextmanager

from tao.settings import Settings
from tests.faults import launcher
from tests.faults.faults import FAULTS
from tests.faults.move_faults import MOVE_FAULTS
from tests.faults.run import Run
from tests.faults.transaction_faults import spread_over_databases

SCENARIOS = FAULTS | MOVE_FAULTS


def standard_run(seed, **options):
    """Two databases, two shards of three nodes, inverses and the feed. In each shard, one clock is wrong."""
    run = Run(seed, **options)
    try:
        for shard, change in (("s0", "clock-ahead"), ("s1", "clock-behind")):
            run.cluster.add_nodes(shard, program=launcher.program(change))
        run.add_second_database()
        run.declare_inverses()
        run.follow_feed()
        return run.start_clients()
    except BaseException:
        run.stack.close()
        raise


def transactional_run(seed):
    """A standard run with transactors. The time that a transaction has to end goes by the default lease."""
    run = standard_run(seed, lease_s=Settings().lease_s)
    with ExitStack() as unless_started:
        unless_started.enter_context(run)
        spread_over_databases(run)
        run.add_transactors()
        unless_started.pop_all()
    return run


class SharedRun:
    """Starting a cluster costs more than a fault, so scenarios share one until one of them fails."""

    def __init__(self, make):
        self._make = make
        self._run = None

    @contextmanager
    def use(self):
        """The history is judged at the end of the block."""
        run, self._run = self._run or self._make(), None
        with ExitStack() as unless_sound:
            unless_sound.enter_context(run)
            yield run
            run.verify()
            unless_sound.pop_all()
        self._run = run

    def close(self):
        if self._run:
            with self._run:
                self._run = None
