"""Values that are written into SQL as text, or read out of one joined column, come back exactly."""

from tao.model.keys import list_key
from tao.model.packed import Row
from tao.storage.connections.database import Database
from tao.storage.rows import edges
from tao.storage.statements.steps import perform
from tests.storage.saving import save

LOW, HIGH = -(2**63), 2**63 - 1


def test_extreme_numbers_and_awkward_bytes_survive_many_statements(cluster_url):
    datas = [b"", b"'); DROP TABLE tao_edge; -- %s %d \\", bytes(range(256)) * 1500, b"\0" * 400_000]
    awkward = [Row(LOW + n, HIGH, LOW, HIGH, LOW, -(2**31), n == 1, data) for n, data in enumerate(datas)]
    many = {list_key(7, id_): {id_: Row(id_, 0, 0, 1, 1, 2**31 - 1, False, b"x")} for id_ in range(-600, 600)}
    key = list_key(-(2**31), LOW)
    with Database("db0", cluster_url) as database:
        database.write(lambda db: save(db, {key: {row.to_id: row for row in awkward}}))
        database.write(lambda db: save(db, many))
        assert (
            database.read(lambda db: edges.read_rows(db, {each: list(many[each]) for each in many})) == many
        )
        found = database.read(lambda db: edges.read_rows(db, {key: [row.to_id for row in awkward]}))[key]
        rows = [(key, found[row.to_id]) for row in awkward]
        assert database.read(lambda db: perform(db, edges.load_large_data(db.dialect, rows, HIGH))) == awkward
