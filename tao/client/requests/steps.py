"""What a client's method gives its driver to carry out, and a check that both drivers make."""

import select
from collections.abc import Callable, Generator
from functools import partial
from typing import Any, TypeAlias, TypeVar

from tao.client.requests.attempts import Request

R = TypeVar("R")

# The driver sends back each request's result. If a request fails, it closes the generator.
Steps: TypeAlias = Generator[Request, Any, R]
# A method whose result is its request's gives just that, and saves the cost of a generator.
Work: TypeAlias = Steps[R] | Request


def input_check(descriptor: int) -> Callable[[], object]:
    """Gives a function whose result is true if there is input. Calling it is cheaper than making it."""
    if not hasattr(select, "poll"):
        return lambda: select.select([descriptor], [], [], 0)[0]
    poller = select.poll()
    poller.register(descriptor, select.POLLIN)
    return partial(poller.poll, 0)


def has_input(descriptor: int) -> bool:
    """On an idle connection, input can only be the node hanging up."""
    return bool(input_check(descriptor)())
