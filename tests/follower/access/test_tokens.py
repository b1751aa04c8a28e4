import pytest

import tao
from tao.admin.tokens import create_token, revoke_token
from tao.catalog.records import read_view
from tao.catalog.setup import init_cluster, open_catalog
from tao.catalog.tokens import digest_of
from tao.catalog.watcher import CatalogWatcher
from tao.model.errors import SetupError
from tao.node.certificates import Certificates
from tao.node.listener_setup import make_listener
from tao.node.monitoring.routes import Monitor
from tao.settings import load_settings
from tests.follower.access.certificates import issue
from tests.follower.server.serving import new_cache
from tests.support import raw, wait_until


def test_the_catalog_keeps_tokens(cluster_url):
    with open_catalog(cluster_url) as catalog:
        before = catalog.read(read_view).layout
        record, secret = create_token(catalog, "app", read_only=True, types=[-5, 0], rate_per_s=9)
        assert record[:5] == ("app", digest_of(secret), True, {-5, 0}, 9)
        for name, types, message in (
            ("app", None, "already"),
            ("A b", None, "cannot name a token"),
            ("new", [], "between 1 and"),
        ):
            with pytest.raises(SetupError, match=message):
                create_token(catalog, name, types=types)
        with pytest.raises(SetupError, match="no token 'new'"):
            revoke_token(catalog, "new")
        after = catalog.read(read_view).layout
        assert (after.tokens, after.version) == ((record,), before.version + 1)

        revoke_token(catalog, "app")
        assert [token.revoked for token in catalog.read(read_view).layout.tokens] == [True]
        again, other_secret = create_token(catalog, "app")
        assert catalog.read(read_view).layout.tokens == (again,) and other_secret != secret


def test_revoking_the_last_token_leaves_even_a_new_node_closed(sqlite_url, start_node):
    init_cluster(sqlite_url)
    node = start_node(sqlite_url)
    with open_catalog(sqlite_url) as catalog, node.thrift() as stock:
        assert stock.addAssoc(1, 2, 3, "")
        request = raw.idl().AuthenticateRequest(create_token(catalog, "only")[1])
        wait_until(lambda: stock.authenticate(request), ignoring=raw.idl().TaoError)
        assert stock.listAssoc(1, 2, 0, 9) == [3]
        revoke_token(catalog, "only")
    node.restart(leader=False)
    with tao.Client(node.address) as client, pytest.raises(tao.Denied, match="needs a token"):
        client.list_assoc(1, 2, 0, 9)


@pytest.fixture
def prepare(sqlite_url):
    """Does all that a node does before it listens. Nothing is bound."""
    init_cluster(sqlite_url)
    with open_catalog(sqlite_url) as catalog:

        def prepare(**flags):
            settings, watcher = load_settings(**flags), CatalogWatcher(catalog, catalog.read(read_view), 3)
            listener = make_listener(settings, watcher, new_cache(), Certificates(settings).server)
            return listener, Monitor(settings, listener, watcher, None)

        prepare.catalog = catalog
        yield prepare


@pytest.mark.parametrize("setting", ["listen", "http"])
def test_another_address_needs_a_token_or_the_flag(prepare, setting):
    exposed = {setting: "0.0.0.0:0"}
    with pytest.raises(SetupError, match="--allow-anonymous"):
        prepare(**exposed)
    assert not prepare(**exposed, allow_anonymous=True)[0].access.required
    create_token(prepare.catalog, "app")
    assert prepare(**exposed)[0].access.required


def test_bad_tls_settings_are_named(prepare, tmp_path):
    files, other = issue(tmp_path / "a")._asdict(), issue(tmp_path / "b")
    for flags, message in (
        ({"tls_ca": other.tls_ca}, "needs a certificate"),
        (files | {"tls_key": other.tls_key}, "not a pair"),
        (files | {"tls_cert": "missing.pem"}, "missing.pem.*No such file"),
        (files | {"tls_ca": other.tls_key}, "authorities.*not PEM"),
    ):
        with pytest.raises(SetupError, match=message):
            prepare(**flags)


@pytest.mark.parametrize(
    "options", [{"token": ""}, {"token": b"x"}, {"tls": "missing.pem"}, {"tls": ""}, {"tls": 1}]
)
def test_a_client_refuses_bad_credentials_at_once(options):
    with pytest.raises(tao.InvalidArgument, match=next(iter(options))):
        tao.Client(**options)
