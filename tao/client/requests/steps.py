"""What a client's method gives its driver to carry out, and a check that both drivers make."""

import select
from collections.abc import Callable, Generator
from typing import Any, TypeAlias, TypeVar

from tao.client.requests.attempts import Request

R = TypeVar("R")

# The driver sends back each request's result. If a request fails, the driver closes the generator. The
# requests in a list run side by side, and get back a list with each request's result or error.
Steps: TypeAlias = Generator[Request | list[Request], Any, R]
# A method whose result is that of one request returns the request itself, to save the cost of a generator.
Work: TypeAlias = Steps[R] | Request


def input_check(descriptor: int) -> Callable[[int], object]:
    """Returns a function that waits for input for some milliseconds, and whose result is true if any came.

    Calling that function is cheaper than making it.
    """
    if not hasattr(select, "poll"):
        return lambda wait_ms: select.select([descriptor], [], [], wait_ms / 1000)[0]
    poller = select.poll()
    poller.register(descriptor, select.POLLIN)
    return poller.poll


def has_input(descriptor: int) -> bool:
    """On an idle connection, input can only be the node hanging up."""
    return bool(input_check(descriptor)(0))
