"""The ways in which a caller sends its calls. Each knows when the time of its latest write is up."""

import os
from itertools import count, cycle
from math import inf
from time import monotonic

from tao import OutcomeUnknown, Overloaded, Unavailable
from tao.client.requests import calls
from tao.messages.public import PopRequest
from tao.model.errors import error_for
from tests.support.connection import Connection

# Setting this leaves out the callers that use `request_id`, to tell their failures from the others'.
USES_REQUEST_IDS = not os.environ.get("FAULT_NO_REQUEST_IDS")
# Shorter than a failover, so that some calls run out of time in every fault.
HASTY_TIMEOUT_S = 1.0

_UNANSWERED = OutcomeUnknown, Overloaded, Unavailable
_RETRY_PAUSE_S = 0.05


class Stock(Connection):
    """Sends what a stock Thrift client would. `timeout_s` is its node's `request_timeout_s`."""

    resends = is_hasty = False

    def __init__(self, address, timeout_s):
        super().__init__(address)
        self.timeout_s = timeout_s
        self.expires = inf

    def pop_assocs(self, assoc_type, from_id, limit, newest):
        return self.call(calls.POP_ASSOCS, PopRequest(assoc_type, from_id, limit, newest)).edges

    def call(self, method, *args):
        self.expires = inf
        return super().call(method, *args)

    def _receive(self, size):
        # The time counts from when the bytes were sent, since connecting to a lost host can take seconds.
        self.expires = min(self.expires, monotonic() + self.timeout_s)
        return super()._receive(size)


class Library:
    """One of tao's own clients, which `make(timeout_s=...)` gives."""

    resends = True

    def __init__(self, make, timeout_s, *, is_hasty=False):
        self.timeout_s, self.is_hasty = timeout_s, is_hasty
        self.expires = inf
        self._client = make(timeout_s=timeout_s)

    def __enter__(self):
        return self

    def __exit__(self, *_error):
        self._client.close()

    def __getattr__(self, name):
        self.expires = monotonic() + self.timeout_s
        return getattr(self._client, name)


class Retrying:
    """Gives each write a `request_id`, and sends it through two hasty clients in turn until it is answered.

    It gives up only once `closed`, an Event, is set.
    """

    resends, is_hasty, timeout_s = True, False, None

    def __init__(self, make, name, closed):
        self.expires = inf
        self.repeat_last = None  # Sends the latest write again, with the same id.
        self._clients = [Library(make, HASTY_TIMEOUT_S) for _ in range(2)]
        self._turns = cycle(self._clients)
        self._request_ids = (f"{name}.{number}" for number in count())
        self._closed = closed

    def __enter__(self):
        return self

    def __exit__(self, *error):
        for client in self._clients:
            client.__exit__(*error)

    def write_batch(self, edges, objects):
        def send(client, request_id):
            reply = client.write_batch(edges, objects, request_id=request_id)
            if error := (reply.edges + reply.objects)[0].error:
                raise error_for(error.code, error.message)
            return reply

        return self._begin(send)

    def pop_assocs(self, *args):
        return self._begin(lambda client, request_id: client.pop_assocs(*args, request_id=request_id))

    def _begin(self, send):
        request_id = next(self._request_ids)
        self.repeat_last = lambda: self._until_answered(send, request_id)
        return self.repeat_last()

    def _until_answered(self, send, request_id):
        while True:
            client = next(self._turns)
            try:
                return send(client, request_id)
            except _UNANSWERED:
                if self._closed.wait(_RETRY_PAUSE_S):
                    raise OutcomeUnknown("the run has ended") from None
            finally:
                self.expires = client.expires
