"""Telling the exception with which an application interrupts a call from a failure of the call itself.

The class does not say. A signal handler or a greenlet's timer often raises TimeoutError, as a socket does.
"""

import errno
from traceback import walk_tb


def is_interruption(error: OSError) -> bool:
    """The caller must have given its own timeouts the number ETIMEDOUT."""
    is_foreign_timeout = isinstance(error, TimeoutError) and error.errno != errno.ETIMEDOUT
    return is_foreign_timeout or is_from_signal_handler(error)


def is_from_signal_handler(error: BaseException) -> bool:
    """A handler is known by its arguments: Python passes it the frame that it interrupts."""
    for frame, _ in walk_tb(error.__traceback__):
        if frame.f_back is not None and frame.f_locals is not frame.f_globals:
            for value in frame.f_locals.values():
                if (value[-1] if type(value) is tuple and value else value) is frame.f_back:
                    return True
    return False
