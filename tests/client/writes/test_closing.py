"""Closing a client ends its resends, and settles no doubt."""

from concurrent.futures import ThreadPoolExecutor

import pytest

import tao
from tests.support import wait_until


def test_a_write_in_doubt_stays_so_when_its_client_is_closed(fake):
    fake.always["writeBatch"] = tao.OutcomeUnknown("lost COMMIT")
    with ThreadPoolExecutor(1) as threads, tao.Client(fake.address, discover=False, timeout_s=20) as client:
        writing = threads.submit(client.add_assoc, 1, 2, 3)
        wait_until(lambda: len(fake.calls()) > 1, "a resend")
    with pytest.raises(tao.OutcomeUnknown, match="lost COMMIT; then the client is closed"):
        writing.result()
