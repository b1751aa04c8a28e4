"""What the release stored and handed out, once it has stopped and this build has taken over its databases."""

from contextlib import ExitStack
from types import SimpleNamespace

import pytest

import tao
from tests.compatibility import sample_graph as sample
from tests.compatibility.builds import connect
from tests.compatibility.releases import FIRST, RELEASES
from tests.support import wait_until

# Types for the tests that write, so that the sample stays as the release left it.
WRITTEN, PAIRED, PAIRED_INVERSE = 20, 21, 22
EXPORTS = {"plain.csv": sample.PLAIN, "long.csv.gz": sample.LONG}


def store(release, url, second_url, folder):
    """Runs the release on a new cluster, and gives what it said."""
    said = SimpleNamespace(folder=folder, url=url)
    release.tao("init", db=url)
    release.tao("db add db1", second_url, db=url)
    sample.declare_types(release, url)
    release.tao(f"type set {PAIRED} --inverse {PAIRED_INVERSE}", db=url)
    limits = {"all": "", "reader": "--read-only", "plain": "--type plain --rate 900", "revoked": ""}
    said.tokens = {
        name: release.tao(f"token create {name} {flags}", db=url)["token"] for name, flags in limits.items()
    }
    release.tao("token revoke revoked --yes", db=url)
    token = said.tokens["all"]
    with release.serve(url, token=token) as node, connect(node, token) as client:
        said.tickets = [sample.write(client)]
        release.tao("db move --slots 15680-15690 --to db1 --yes", db=url)  # With id 42.
        said.kept = client.put_assoc(PAIRED, 1, 2, b"kept", rank=3)
        said.deleted = client.put_assoc(WRITTEN, 1, 2)
        client.delete_assoc(WRITTEN, 1, 2)
        many_slots = [tao.EdgeWrite(tao.EdgeAction.PUT, WRITTEN, from_id, 0) for from_id in range(100, 200)]
        said.tickets += [client.ticket(1), client.write_batch(many_slots).ticket]
        said.answers, said.rows = sample.read(client), sample.scan(client)
        said.pages = {kind: sample.walk(kind, [client]) for kind in sample.WALKS}
        access = {"server": node.address, "token": token}
        for name, type_ in EXPORTS.items():
            release.tao(f"export --type {type_} -o", folder / name, **access)
        # An import keeps objects' ids, so these are deleted once exported.
        client.put_object(1000, WRITTEN, sample.FIELDS, expires_at=sample.FAR_FUTURE_MS)
        client.add_object(WRITTEN, {"large": sample.DATA[-1]}, created_at=5)
        said.exported_objects = list(client.scan_objects(WRITTEN))
        release.tao(f"export --objects --type {WRITTEN} -o", folder / "objects.jsonl", **access)
        assert [client.delete_object(each.id) for each in said.exported_objects] == [True, True]
        # With id 1 and its long list, so that this build finds a move half done.
        release.tao("db move --slots 10120-10130 --to db1 --rows-per-s 1 --yes --detach", db=url)
        assert node.terminate() == 0
    said.lists = {words: release.tao(words, db=url) for words in ("token list", "type list")}
    return said


# The first release's SQLite file goes through every migration, so a later release's would prove nothing more.
STORES = [
    pytest.param((FIRST, "sqlite"), id=f"{FIRST}-sqlite"),
    pytest.param((FIRST, "mysql"), id=f"{FIRST}-mysql", marks=pytest.mark.mysql),
    # For the same reason, these lack the `mysql` mark, by which CI repeats a test on MariaDB.
    *(
        pytest.param((name, "mysql"), id=f"{name}-mysql", marks=pytest.mark.slow)
        for name in RELEASES
        if name != FIRST
    ),
]


@pytest.fixture(scope="module", params=STORES)
def upgraded(request, release_named, current, tmp_path_factory):
    """What the release said, with this build's `node` and a `client` of it."""
    name, database = request.param
    release, folder = release_named(name), tmp_path_factory.mktemp("stored")
    with ExitStack() as stack:
        if database == "sqlite":
            urls = [f"sqlite:///{folder / each}" for each in ("db0", "db1")]
        else:
            host = request.getfixturevalue("mysql_host")
            urls = [host.create_database() for _ in range(2)]
            for url in urls:
                stack.callback(host.drop_database, url)
        said = store(release, *urls, folder)
        current.tao("migrate", db=said.url)
        assert len(current.tao("status", db=said.url)["moves"]) == 1
        current.tao("moves throttle --rows-per-s 0", db=said.url)
        said.node = stack.enter_context(current.serve(said.url, token=said.tokens["all"]))
        said.client = stack.enter_context(connect(said.node, said.tokens["all"]))
        wait_until(lambda: not current.tao("status", db=said.url)["moves"], "the release's last move to end")
        yield said


def test_every_read_has_the_releases_answer(upgraded):
    for freshness in ({}, {}, {"strong": True}):  # Misses, then hits.
        assert sample.differences(sample.read(upgraded.client, **freshness), upgraded.answers) == []


def test_the_rows_are_what_was_written(upgraded):
    client, rows = upgraded.client, sample.scan(upgraded.client)
    assert sample.differences(rows, upgraded.rows) == []
    stored = {
        (edge.assoc_type, edge.from_id, edge.to_id): (edge.time, edge.rank, edge.hidden, edge.data)
        for assoc_type in sample.EDGE_TYPES
        for edge in rows[assoc_type]
    }
    inverses = {sample.FOLLOWS: sample.FOLLOWED_BY, sample.FRIENDS: sample.FRIENDS}
    written = {}
    for edge in sample.EDGES:
        values = edge.time, edge.rank, edge.hidden, edge.data
        written[edge.assoc_type, edge.from_id, edge.to_id] = values
        if edge.assoc_type in inverses:
            written[inverses[edge.assoc_type], edge.to_id, edge.from_id] = values
    assert sample.differences(stored, written) == []
    assert [each.fields for each in client.get_objects(sample.IDS)] == [sample.FIELDS] * len(sample.IDS)
    assert client.get_object(1).expires_at == sample.FAR_FUTURE_MS
    assert client.get_object(sample.EXPIRED_ID) is None


def test_the_catalog_is_kept_and_the_releases_moves_are_finished(upgraded, current):
    for words, listed in upgraded.lists.items():
        now = current.tao(words, db=upgraded.url)
        assert all(old.items() <= new.items() for old, new in zip(listed, now, strict=True))
    databases = current.tao("status", db=upgraded.url)["databases"]
    assert {each["name"]: each["slots"] for each in databases} == {"db0": 16384 - 22, "db1": 22}
    assert current.tao("check", db=upgraded.url)["problems"] == []


def test_tokens_keep_their_limits(upgraded):
    def allowed(name, call):
        with connect(upgraded.node, upgraded.tokens.get(name)) as client:
            try:
                call(client)
            except tao.Denied:
                return False
        return True

    calls = [
        lambda client: client.get_assoc_count(sample.PLAIN, 1),
        lambda client: client.delete_assoc(sample.PLAIN, 1000, 1),
        lambda client: client.get_object(1),
    ]
    assert {name: [allowed(name, call) for call in calls] for name in [*upgraded.tokens, None]} == {
        "all": [True, True, True],
        "reader": [True, False, True],
        "plain": [True, True, False],
        "revoked": [False, False, False],
        None: [False, False, False],
    }


def test_writes_go_on_from_the_releases_ids_and_versions(upgraded):
    client, kept, deleted = upgraded.client, upgraded.kept, upgraded.deleted
    updated = client.put_assoc(PAIRED, 1, 2, b"new", if_version=kept.version)
    assert updated.id == kept.id and updated.version > kept.version
    inverse = client.get_edge(PAIRED_INVERSE, 2, 1)
    assert (inverse.data, inverse.rank, inverse.version) == (b"new", 3, updated.version)

    again = client.put_assoc(WRITTEN, 1, 2, if_version=0)
    used_ids = {edge.id for type_ in sample.EDGE_TYPES for edge in upgraded.rows[type_]}
    assert again.version > deleted.version and again.id not in {kept.id, deleted.id, *used_ids}


def test_tickets_are_accepted(upgraded):
    for ticket in [*upgraded.tickets, tao.merge_tickets(*upgraded.tickets[:2])]:
        assert upgraded.client.get_assoc_count(sample.LONG, 1, ticket=ticket) == sample.LONG_LENGTH


@pytest.mark.parametrize("kind", sample.WALKS)
def test_a_cursor_goes_on_where_the_release_stopped(upgraded, kind):
    pages = upgraded.pages[kind]
    assert sample.items_of(pages[1:])
    # The first cursor, and the last of each length, since a kind may have several forms.
    for done in {1, *{len(page.cursor): done for done, page in enumerate(pages[:-1], start=1)}.values()}:
        rest = sample.walk(kind, [upgraded.client], pages[done - 1].cursor)
        assert sample.items_of(rest) == sample.items_of(pages[done:])


@pytest.mark.parametrize("name", EXPORTS)
def test_an_export_of_edges_is_imported(upgraded, current, name):
    def contents(edges):
        return [(edge.from_id, edge.to_id, edge.time, edge.rank, edge.hidden, edge.data) for edge in edges]

    copy = EXPORTS[name] + 100
    access = {"server": upgraded.node.address, "token": upgraded.tokens["all"]}
    current.tao("import", upgraded.folder / name, "--type", copy, **access)
    assert contents(upgraded.client.scan_assocs(copy)) == contents(upgraded.rows[EXPORTS[name]])


def test_an_export_of_objects_is_imported(upgraded, current):
    def contents(objects):
        return [(each.id, each.created_at, each.expires_at, each.fields) for each in objects]

    access = {"server": upgraded.node.address, "token": upgraded.tokens["all"]}
    current.tao(f"import --objects --type {WRITTEN}", upgraded.folder / "objects.jsonl", **access)
    assert contents(upgraded.client.scan_objects(WRITTEN)) == contents(upgraded.exported_objects)


def test_a_node_starts_warm_from_the_last_releases_cache_file(last_release, current, sqlite_url, tmp_path):
    def read(client):
        return client.list_assoc(WRITTEN, 1, 0, 9), client.get_edge(WRITTEN, 1, 2), client.get_object(1)

    last_release.tao("init", db=sqlite_url)
    with last_release.serve(sqlite_url, cache_file=tmp_path / "cache") as old, connect(old) as client:
        client.put_assoc(WRITTEN, 1, 2, b"cached", rank=3)
        client.put_object(1, WRITTEN, sample.FIELDS)
        answers = read(client)
        assert old.terminate() == 0
    current.tao("migrate", db=sqlite_url)
    with current.serve(sqlite_url, cache_file=tmp_path / "cache") as new, connect(new) as client:
        assert new.counters()["cache_entries"] == 2
        wait_until(lambda: not new.counters()["cache_confirming"], "the loaded entries to be confirmed")
        assert read(client) == answers
        assert new.counters()["cache_misses"] == 0
        client.add_assoc(WRITTEN, 1, 3)
        assert client.list_assoc(WRITTEN, 1, 0, 9) == [3, 2]
