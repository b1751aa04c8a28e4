"""What a client's method gives its driver to carry out, and a check that both drivers make."""

import select
from collections.abc import Generator
from typing import Any, TypeAlias, TypeVar

from tao.client.requests.attempts import Request

R = TypeVar("R")

# The driver sends back each request's result. If a request fails, it closes the generator.
Steps: TypeAlias = Generator[Request, Any, R]
# A method whose result is its request's gives just that, and saves the cost of a generator.
Work: TypeAlias = Steps[R] | Request


def has_input(descriptor: int) -> bool:
    """On an idle connection, input can only be the node hanging up."""
    if not hasattr(select, "poll"):
        return bool(select.select([descriptor], [], [], 0)[0])
    poller = select.poll()
    poller.register(descriptor, select.POLLIN)
    return bool(poller.poll(0))
