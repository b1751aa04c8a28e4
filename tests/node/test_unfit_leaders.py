"""A leader that cannot do its work gives way, but only to a node that can."""

from pathlib import Path

import pytest
from sqlalchemy import make_url

from tao import Client, TaoError
from tao.catalog.records import read_view
from tao.catalog.setup import init_cluster, open_catalog
from tao.model.slots import id_in_slot
from tests.follower.access.certificates import issue
from tests.support import wait_until
from tests.support.commands import Commands

pytestmark = pytest.mark.slow

ACCOUNT = "unfit_account"


def lease_of(url):
    with open_catalog(url) as catalog:
        return catalog.read(read_view).leases["s0"]


def test_a_leader_with_a_stale_password_gives_way_once_a_node_has_the_right_one(
    sqlite_url, start_mysql, start_node, monkeypatch
):
    server = start_mysql()
    db1 = make_url(server.create_database()).set(username=ACCOUNT, query={"password_env": "DB1_PASSWORD"})
    server.execute(f"CREATE USER {ACCOUNT}@'127.0.0.1' IDENTIFIED BY 'new'")
    server.execute(f"GRANT ALL ON {db1.database}.* TO {ACCOUNT}@'127.0.0.1'")
    monkeypatch.setenv("DB1_PASSWORD", "new")
    init_cluster(sqlite_url)
    (tao := Commands("--db", sqlite_url))("db add db1", db1.render_as_string())
    mover = start_node(sqlite_url)
    tao("db move --from db0 --count 64 --to db1 --yes")
    mover.terminate()
    [moved] = [each for each in tao.json("status")["slot_map"] if each["database"] == "db1"]
    from_id = id_in_slot(moved["first_slot"], 1)

    stale = start_node(sqlite_url, leader=False, env={"DB1_PASSWORD": "old"}, request_timeout_s=0.5)
    wait_until(lambda: stale.stats().leader)
    unset = start_node(sqlite_url, leader=False, env={"DB1_PASSWORD": None})
    wait_until(lambda: not any(node.counters()["fit_to_lead"] for node in (stale, unset)))
    before = lease_of(sqlite_url).epoch
    with Client(stale.address, discover=False, timeout_s=5) as client, pytest.raises(TaoError) as failed:
        client.add_assoc(1, from_id, 1)
    assert "Access denied" in str(failed.value) and ACCOUNT not in str(failed.value)
    assert lease_of(sqlite_url).epoch == before

    fit = start_node(sqlite_url)
    assert f"giving way to {fit.address} as the leader, because database db1 refuses" in stale.log
    with stale.thrift() as stock:
        assert stock.addAssoc(1, from_id, 1, b"")
    assert lease_of(sqlite_url).epoch == before + 1


def test_a_leader_whose_certificate_expires_gives_way(sqlite_url, start_node, tmp_path):
    init_cluster(sqlite_url)
    short, long = issue(tmp_path / "short", days_left=8 / 86_400), issue(tmp_path / "long")
    with open(both := tmp_path / "both.pem", "w") as file:
        file.writelines(Path(each.tls_ca).read_text() for each in (short, long))
    leader, follower = (
        start_node(sqlite_url, leader=False, lease_s=0.5, **files._replace(tls_ca=both)._asdict())
        for files in (short, long)
    )
    wait_until(lambda: lease_of(sqlite_url).address == follower.address, "the follower to lead")
    assert "giving way" in leader.log and "expired" in leader.log
