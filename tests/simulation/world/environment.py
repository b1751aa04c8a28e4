"""Puts the simulated world in place of the real one, for the rest of this process's life.

Only public names of the standard library and the drivers are replaced, and none of tao's.
"""

import concurrent.futures
import gc
import os
import random
import secrets
import socket
import sys
import threading
import time
from functools import partial

import asyncmy
import pymysql

from tests.simulation.mysql.drivers import AsyncConnection, BlockingConnection
from tests.simulation.world.network import Network
from tests.simulation.world.scheduler import Promise, Scheduler
from tests.simulation.world.sockets import BlockingSocket, ListeningSocket
from tests.simulation.world.threads import Executor, Thread

UNIX_TIME_AT_ZERO = 1_800_000_000


def install(seed):
    """Returns the network, which has the scheduler."""
    assert "tao" not in sys.modules, "tao has already imported the real clock"
    assert not sys.flags.hash_randomization, "set PYTHONHASHSEED=0, or sets would differ in order"
    gc.disable()  # It would run finalizers at times that no seed decides.
    scheduler = Scheduler(seed)
    network = Network(scheduler)

    time.monotonic, time.sleep = scheduler.monotonic, scheduler.sleep
    time.time = lambda: UNIX_TIME_AT_ZERO + scheduler.now
    threading.Thread, threading.Event = partial(Thread, scheduler), partial(_Event, scheduler)
    concurrent.futures.ThreadPoolExecutor = partial(Executor, scheduler)
    socket.create_server = partial(ListeningSocket, network)
    socket.create_connection = partial(BlockingSocket, network)
    socket.getaddrinfo = _look_up
    socket.gethostname = lambda: scheduler.process.host
    pymysql.connect = partial(BlockingConnection, network)
    asyncmy.Connection = partial(AsyncConnection, network)

    entropy = random.Random(f"{seed} entropy")

    class Seeded(random.Random):
        def __init__(self, seed=None):
            super().__init__(entropy.getrandbits(64) if seed is None else seed)

    random.seed(seed)
    random.Random = random.SystemRandom = Seeded
    os.urandom = entropy.randbytes
    secrets.randbits, secrets.token_hex = entropy.getrandbits, lambda size: entropy.randbytes(size).hex()
    return network


def _look_up(host, port, *_options):
    """The network connects by name. A lookup with no port only asks whether the host is on loopback."""
    return [(socket.AF_INET, socket.SOCK_STREAM, 0, "", (host, port) if port else ("192.0.2.1", 0))]


class _Event:
    def __init__(self, scheduler):
        promise = Promise(scheduler)
        self.set, self.wait, self.is_set = promise.set, promise.wait, lambda: promise.is_set
