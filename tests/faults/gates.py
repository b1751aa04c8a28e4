"""Holding a node just before a step of a move, so that a fault can strike in exactly that phase.

A shut gate is a file. The first node to come to it renames it, and waits until it is gone.
"""

import asyncio
import functools
import inspect
import os
import time
from pathlib import Path
from pkgutil import resolve_name

from tests.support import wait_until

VARIABLE = "FAULT_GATES"
_POLL_S = 0.01

_COPIER, _STEPS = "leader.moves.copier:Copier", "tao.catalog.move_steps"
_GATES = {
    "starting": (_STEPS, "begin_attempt"),
    "logging": (_COPIER, "claim_target"),
    "copying": (_COPIER, "copy"),
    "replaying": (_COPIER, "replay"),
    "comparing": (_COPIER, "compare"),
    "freezing": (_COPIER, "freeze"),
    "frozen": (_COPIER, "hand_over_fences"),
    "switching": (_STEPS, "switch"),
    "switched": (_COPIER, "close_source"),
    "cleaning": (_COPIER, "clear_source"),
    "finishing": (_STEPS, "finish_group"),
    "given away": ("leader.moves.between_shards:ShardMover", "_learn_map"),
}
SHARD_PHASES = ("starting", "switching", "given away")
DATABASE_PHASES = tuple(phase for phase in _GATES if phase != "given away")


class Gates:
    """The test's side."""

    def __init__(self, parent):
        self._folder = parent / "gates"
        self._folder.mkdir()
        self.env = {VARIABLE: self._folder}

    def shut(self, phase):
        (self._folder / phase).touch()

    def await_arrival(self, phase, nodes):
        """The node that is held."""

        def held():
            return next((node for node in nodes if (self._folder / f"{phase}.{node.pid}").exists()), None)

        return wait_until(held, f"a move to be {phase}", timeout=45)

    def open(self):
        for gate in self._folder.iterdir():
            gate.unlink()


def install():
    """The node's side."""
    for phase, (owner_name, name) in _GATES.items():
        owner = resolve_name(owner_name)
        setattr(owner, name, _gated(getattr(owner, name), Path(os.environ[VARIABLE], phase)))


def _gated(step, gate):
    mine = gate.with_suffix(f".{os.getpid()}")

    def arrive():
        try:
            gate.rename(mine)
        except FileNotFoundError:
            return False
        return True

    def on_a_thread(*args, **options):
        held = arrive()
        while held and mine.exists():
            time.sleep(_POLL_S)
        return step(*args, **options)

    async def on_the_loop(*args, **options):
        held = arrive()
        while held and mine.exists():
            await asyncio.sleep(_POLL_S)
        return await step(*args, **options)

    return functools.wraps(step)(on_the_loop if inspect.iscoroutinefunction(step) else on_a_thread)
