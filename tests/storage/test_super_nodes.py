"""No operation on a list costs in proportion to it: the database says how much work each one took."""

from contextlib import contextmanager

from tao.messages.peer import Fetch, PageFetch
from tao.messages.public import Order
from tao.model import packed
from tao.model.keys import list_key, object_key
from tao.model.packed import Row
from tao.model.slots import id_in_slot, slot_of
from tao.storage.connections.database import Database
from tao.storage.reads.snapshots import read_at_once
from tao.storage.rows import edges, objects, pages
from tao.storage.rows.edges import Head
from tao.storage.rows.objects import ObjectRow
from tao.storage.statements import sql, tables
from tao.storage.statements.steps import perform
from tests.storage.saving import save

SIZE = 6000
# All in one slot, so that neither the slot nor the type narrows a search.
IDS = [id_in_slot(slot_of(1), number) for number in range(4)]
LONG, TIED, SHORT, MOSTLY_HIDDEN = (list_key(1, from_id) for from_id in IDS)
MISCOUNTED, LONGER = LONG, list_key(1, id_in_slot(slot_of(1), 6))


def row(to_id, time=None, hidden=False):
    return Row(to_id, to_id if time is None else time, to_id, to_id, 1, to_id % 3, hidden, b"")


def load(db):
    lists = {
        LONG: {to_id: row(to_id) for to_id in range(SIZE)},
        TIED: {to_id: row(to_id, time=5) for to_id in range(SIZE)},
        SHORT: {to_id: row(to_id) for to_id in range(3)},
        LONGER: {to_id: row(to_id) for to_id in range(6)},
        MOSTLY_HIDDEN: {to_id: row(to_id, hidden=to_id > 1) for to_id in range(SIZE)},
    }
    save(db, lists)
    heads = {list_key(1, id_in_slot(slot_of(1), n)): Head(n, 1) for n in range(SIZE)}
    heads |= {MISCOUNTED: Head(2, 1), TIED: Head(SIZE, 1), SHORT: Head(3, 1), MOSTLY_HIDDEN: Head(2, 1)}
    rows = [(*edges.primary_key(key), head.count, head.version, 0) for key, head in heads.items()]
    sql.run(db, sql.upserts(db.dialect, tables.edge_list, rows))
    ids = [id_in_slot(slot_of(1), number) for number in range(SIZE)]
    save_objects({id_: ObjectRow(id_, 1, 0, 1, None, b"\x80") for id_ in ids})(db)


def save_objects(changed):
    return lambda db: save(db, objects=changed)


@contextmanager
def work_of(db):
    """Rows that MySQL looked at, or tens of steps of SQLite's machine."""
    work = [0]
    if db.dialect.name == "sqlite":
        driver = db.connection.driver_connection
        driver.set_progress_handler(lambda: work.__setitem__(0, work[0] + 1), 10)
        yield work
        driver.set_progress_handler(None, 0)
        return

    def reads():
        status = db.exec_driver_sql("SHOW SESSION STATUS").all()
        return sum(int(value) for name, value in status if name.startswith(("Handler_read", "Handler_icp_a")))

    first, second = reads(), reads()  # Asking is work too.
    yield work
    work[0] = reads() - second - (second - first)


def page(key, order=Order.NEWEST_FIRST, **options):
    def read(db):
        found = sql.run(db, pages.select_page(db.dialect, key, PageFetch(order, 3, **options)))
        return [each.to_id for each in pages.to_page(found, order)]

    return read


def found(wanted):
    return lambda db: [sorted(rows) for rows in edges.read_rows(db, wanted).values()]


def newest(*keys):
    def read(db):
        snapshots = perform(db, read_at_once(db.dialect, [Fetch(key, prefix=3) for key in keys], None))
        return [packed.ids(each.prefix) for each in snapshots]

    return read


def filled(db):
    fetches = [Fetch(TIED, prefix=3), Fetch(MOSTLY_HIDDEN, prefix=3), Fetch(object_key(IDS[0]))]
    *lists, an_object = perform(db, read_at_once(db.dialect, fetches, None))
    return [list(packed.ids(each.prefix)) for each in lists], an_object.version


def after_saving(changed):
    return lambda db: save(db, changed) or found({key: list(changed[key]) for key in changed})(db)


OPERATIONS = {
    "count": (lambda db: edges.read_heads(db, [SHORT])[SHORT].count, 3),
    "counts": (lambda db: len(edges.read_heads(db, [LONG, SHORT])), 2),
    "membership": (found({LONG: [3000]}), [[3000]]),
    "several members": (found({LONG: [7, -1, 3000]}), [[7, 3000]]),
    "members of several lists": (found({LONG: [7, -1], TIED: [9]}), [[7], [9]]),
    "first page": (page(LONG), [5999, 5998, 5997]),
    "first page behind hidden edges": (page(MOSTLY_HIDDEN), [1, 0]),
    "oldest first": (page(LONG, Order.OLDEST_FIRST), [0, 1, 2]),
    "time range": (page(LONG, high=3000, low=10), [3000, 2999, 2998]),
    "rank page": (page(LONG, Order.BY_RANK, low=0), [5999, 5996, 5993]),
    "cursor page": (page(LONG, after=[3000, 3000, 3000]), [2999, 2998, 2997]),
    "cursor page within times": (page(LONG, high=5990, low=10, after=[3000] * 3), [2999, 2998, 2997]),
    "cursor page, oldest first": (
        page(LONG, Order.OLDEST_FIRST, low=1, after=[3000] * 3),
        [3001, 3002, 3003],
    ),
    "cursor page among equal times": (page(TIED, after=[5, 3000, 3000]), [2999, 2998, 2997]),
    "cursor page by rank": (page(LONG, Order.BY_RANK, low=0, after=[0, *[3000] * 3]), [2997, 2994, 2991]),
    "short lists": (newest(SHORT, MOSTLY_HIDDEN, LONGER), [[2, 1, 0], [1, 0], [5, 4, 3]]),
    "short lists, one miscounted": (
        newest(SHORT, MOSTLY_HIDDEN, MISCOUNTED),
        [[2, 1, 0], [1, 0], [5999, 5998, 5997]],
    ),
    "a fill": (filled, ([[5999, 5998, 5997], [1, 0]], 1)),
    "add": (after_saving({LONG: {SIZE: row(SIZE)}}), [[SIZE]]),
    "delete": (after_saving({LONG: {100: None}}), [[]]),
    "deletes in several lists": (after_saving({LONG: {101: None}, TIED: {102: None}}), [[], []]),
    "objects": (lambda db: sorted(objects.read_objects(db, IDS[:2], 100)), sorted(IDS[:2])),
    "delete an object": (save_objects({IDS[0]: None}), []),
    "delete objects": (save_objects(dict.fromkeys(IDS[1:])), []),
}


def test_each_operation_uses_an_index(cluster_url):
    def measure(db):
        with work_of(db) as recount:
            assert edges.count_visible(db, LONG) == SIZE
        assert recount[0] > 1000, "the meter must notice a walk of the list"
        costly = {}
        for name, (operation, expected) in OPERATIONS.items():
            with work_of(db) as work:
                answer = operation(db)
            assert answer == expected, name
            if work[0] > 100 * (2 if "miscounted" in name else 1):  # That list is read twice.
                costly[name] = work[0]
        return costly

    with Database("db0", cluster_url) as database:
        database.write(load)
        assert database.write(measure) == {}
