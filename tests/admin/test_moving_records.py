"""A move between databases takes along the records that make a write safe to send again."""

from contextlib import closing
from itertools import chain

import msgspec

from leader.moves.copier import Copier
from tao.model.errors import Conflict
from tao.routing.outcomes import failed_with
from tao.storage.connections.database import Database
from tao.storage.moves import move_log
from tao.storage.statements import sql, tables
from tests.support.rows import Rows

NEVER = 2**62
LOG = "SELECT * FROM tao_write_log ORDER BY term, number"
REQUESTS = "SELECT * FROM tao_request ORDER BY slot, place"


def log_row(number, first_slot, last_slot):
    """A leader loads it, so its data is a real record."""
    record = msgspec.msgpack.encode([(b"\0'%014d" % number, 0, failed_with(Conflict("its outcome")))])
    return (-7, number, first_slot, last_slot, 1, record)


def request_row(slot, place, data=b"first"):
    return (slot, place, -(2**63), 2**63 - 1, NEVER, data)


async def test_requests_and_the_write_log_follow_their_slots(lab, tao, second_url, monkeypatch):
    early = [log_row(number, 0, 16383) for number in range(150)] + [log_row(200, 0, 5), log_row(201, 9, 20)]
    late = [log_row(number, 7, 7) for number in (199, *range(300, 370))]  # One commits out of order.
    elsewhere = [log_row(202, 0, 4), log_row(203, 10, 10)]
    late_requests = [request_row(5, -1, b"replaced"), request_row(9, 3)]
    copied_while_frozen = []

    def write_and_freeze(copier, freeze=Copier.freeze):
        def write(db):
            sql.upsert(db, tables.write_log, late)
            sql.upsert(db, tables.request, late_requests)
            sql.run(
                db, move_log.write_keys(db.dialect, [(tables.request, row[:4], 0) for row in late_requests])
            )

        copier.source.write(write)
        freeze(copier)
        copied_while_frozen.append([])

    def note_and_copy(copier, keys, copy=Copier.copy_write_log):
        for keys_so_far in copied_while_frozen[-1:]:
            keys_so_far += keys
        copy(copier, keys)

    monkeypatch.setattr(Copier, "freeze", write_and_freeze)
    monkeypatch.setattr(Copier, "copy_write_log", note_and_copy)
    with Database("db0", lab.url) as source:
        source.write(lambda db: sql.upsert(db, tables.write_log, early + elsewhere))
        requests = [request_row(4, 0), request_row(5, -2), request_row(5, -1)]
        source.write(lambda db: sql.upsert(db, tables.request, requests))
    await tao.node()
    await tao("db add db1", second_url)
    await tao("db move --to db1 --slots 5-9 --yes")
    monkeypatch.undo()

    with closing(Rows(second_url)) as target:
        assert target(LOG) == sorted(early + late)
        assert list(chain(*copied_while_frozen)) == [row[:2] for row in late]
        assert target(REQUESTS) == [request_row(5, -2), *late_requests]
        assert lab.rows(REQUESTS) == [request_row(4, 0)]
        assert lab.rows(LOG) == sorted(early + late + elsewhere)
        await tao("check")

        target(f"INSERT INTO tao_request VALUES (11, 0, 0, 0, {NEVER}, x'')")
        assert "db1 has rows of 1 slots that belong elsewhere" in (await tao.run("check")).out
        await tao.run("check --repair")

        await tao("db remove db1 --yes")
        assert target(LOG) == target(REQUESTS) == []
        assert lab.rows(REQUESTS) == [request_row(4, 0), request_row(5, -2), *late_requests]
