"""An application's table, and a link to tao at which a test can step in."""

from contextlib import closing, contextmanager, nullcontext

from tao.bulk.edgelist.options import ReadOptions
from tao.bulk.live.agreement import Agreement
from tao.bulk.live.edges import TableEdges
from tao.bulk.live.table import SourceTable

NEW_YEAR_MS = 1_704_067_200_000


def create_follows(app, pairs):
    app.sql(
        "CREATE TABLE follows (id BIGINT PRIMARY KEY, follower_id BIGINT, followed_id BIGINT,"
        " created_at DATETIME, updated_at DATETIME, deleted_at DATETIME)"
    )
    app.sql("CREATE INDEX by_pair ON follows (follower_id, followed_id)")
    for number, pair in enumerate(pairs):
        follow(app, number, *pair)


def follow(app, number, one, other, when="2024-01-01 00:00:00"):
    app.sql(
        "INSERT INTO follows VALUES (:number, :one, :other, :when, '2024-02-01 00:00:00', NULL)",
        number=number,
        one=one,
        other=other,
        when=when,
    )


def create_many(app, count):
    """Rows 0 to count - 1, in lists of ten."""
    create_follows(app, [])
    rows = (f"({n}, {n // 10}, {n}, '2024-01-01 00:00:00', NULL, NULL)" for n in range(count))
    app.sql(f"INSERT INTO follows VALUES {', '.join(rows)}")


def no_progress(*_):
    return nullcontext()


class Intercepted:
    """A client that runs each of `steps[name]`, in turn, just before a call of that method."""

    def __init__(self, client, **steps):
        self._client = client
        self.steps = steps

    def __getattr__(self, name):
        if self.steps.get(name):
            self.steps[name].pop(0)()
        return getattr(self._client, name)


@contextmanager
def agreement_of(app, client, where="deleted_at IS NULL", columns=None):
    with closing(SourceTable(app.url, "follows", where, 0)) as table:
        yield Agreement(TableEdges(table, ReadOptions(columns=columns)), client, app.type, 0)
