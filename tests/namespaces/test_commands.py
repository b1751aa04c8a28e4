"""`tao namespace`, and the rules that keep namespaces apart."""

from urllib.request import urlopen

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tao import Client
from tao.catalog.setup import init_cluster
from tao.model.types.namespaces import TypeSet
from tests.support import free_port
from tests.support.commands import Commands

ranges = st.lists(st.lists(st.integers(-20, 20), min_size=2, max_size=2).map(sorted), max_size=4)


@given(ranges, ranges)
def test_a_set_of_types_agrees_with_a_plain_set(one, other):
    first, second = ({n for low, high in each for n in range(low, high + 1)} for each in (one, other))
    types = TypeSet.of(one)
    for number in (*range(-22, 23), -(2**31), 2**31 - 1):
        assert (number in types) == (number in first) != (number in types.complement())
    assert types.first_shared(TypeSet.of(other)) == min(first & second, default=None)


def test_set_changes_only_what_it_is_given(cluster_url):
    tao = Commands("--db", cluster_url)
    tao("type set 7 --name post-likes")
    tao("namespace set feed --types 100-199,post-likes --types -9--5,200 --cache-quota 12.5%")
    tao("namespace set default --cache-quota 2GiB")
    tao("namespace set feed")
    listed = [(each["name"], each["types"], each["cache_quota"]) for each in tao.json("namespace list")]
    assert listed == [("default", "all others", "2 GiB"), ("feed", "-9--5,7,100-200", "12.5%")]
    assert tao.json("namespace set feed --cache-quota none")["types"] == "-9--5,7,100-200"
    tao("namespace remove feed --dry-run")
    assert tao.json("namespace list")[1]["cache_quota"] is None

    tao("token create app --namespace feed")
    assert "namespace feed" in tao("token list")
    assert "revoke app first" in tao.error("namespace remove feed --yes")
    tao("token revoke app --yes")
    tao("namespace remove feed --yes")
    assert tao.json("token create app")["namespace"] is tao.json("token list")[0]["namespace"] is None


@pytest.fixture(scope="module")
def divided(tmp_path_factory):
    init_cluster(url := f"sqlite:///{tmp_path_factory.mktemp('namespaces') / 'tao.db'}")
    tao = Commands("--db", url)
    tao("namespace set feed --types 100-199 --cache-quota 60%")
    for pair in ("1 --inverse 2", "100 --inverse 101"):
        tao(f"type set {pair}")
    return tao


@pytest.mark.parametrize(
    ("command", "reason"),
    [
        ("namespace set chat --types 50-100", "type 100 is in namespace feed already"),
        ("namespace set chat --types 2-9", "type 1 in namespace default, and its inverse 2 in chat"),
        ("namespace set feed --types 101-199", "an inverse cannot cross"),
        ("type set 150 --inverse 5", "type 150 in namespace feed, and its inverse 5 in default"),
        ("namespace set chat --types 5 --cache-quota 41%", "would come to 101%"),
        ("namespace set chat", "needs --types"),
        ("namespace set Chat --types 5", "cannot name a namespace"),
        ("namespace set default --types 5", "takes no --types"),
        ("namespace set chat --types 9-5", "runs backwards"),
        ("namespace set chat --types 5,,6", "no type is named ''"),
        ("namespace set chat --types 5-2147483648", "32 bits"),
        *(
            (f"namespace set feed --cache-quota {bad}", "cache quota")
            for bad in ("25", "0%", "101%", "-1", "x")
        ),
        ("namespace remove chat --yes", "no namespace 'chat'"),
        ("namespace remove default --yes", "cannot be removed"),
        ("token create app --namespace chat", "no namespace 'chat'"),
        ("token create app --namespace feed --type 100", "not to both"),
    ],
)
def test_a_refused_change_says_why_and_changes_nothing(divided, command, reason):
    before = divided.json("status")
    assert reason in divided.error(command)
    assert divided.json("status") == before


def test_the_metrics_and_the_page_show_each_namespace(sqlite_url, start_node):
    init_cluster(sqlite_url)
    node = start_node(sqlite_url, http=(http := f"127.0.0.1:{free_port()}"), cache_size="1MiB")
    Commands("--db", sqlite_url)("namespace set feed --types 5 --cache-quota 25%")
    with Client(node.address) as client:
        assert [client.get_assoc_count(5, 1) for _ in range(3)] == [0] * 3
    with urlopen(f"http://{http}/metrics") as metrics, urlopen(f"http://{http}/") as page:
        values = dict(
            line.split() for line in metrics.read().decode().splitlines() if 'namespace="feed"' in line
        )
        assert "<td>feed</td><td>5</td><td>25%</td>" in page.read().decode()
    names = ("calls_total", "cache_hits_total", "cache_entries", "cache_quota_bytes")
    assert [float(values[f'tao_namespace_{name}{{namespace="feed"}}']) for name in names] == [3, 2, 1, 2**18]
