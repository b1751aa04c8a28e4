import subprocess
import sys

import pytest

import tao
from tests.support import child_env


def test_importing_tao_loads_no_sql_or_command_line_library():
    code = "import sys, tao; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], env=child_env(), text=True).split())
    assert "tao.client.blocking" in loaded
    assert not loaded & {"sqlalchemy", "pymysql", "sqlite3", "alembic", "typer", "click", "rich", "pydantic"}


@pytest.mark.parametrize(
    "options",
    [
        {"addresses": "localhost"},
        {"addresses": "a..b:1"},
        {"addresses": []},
        {"timeout_s": 0},
        {"timeout_s": float("nan")},
        {"pool_size": 0},
    ],
)
def test_bad_options_are_refused_at_once(options):
    with pytest.raises(tao.InvalidArgument, match=next(iter(options)).removesuffix("es")):
        tao.Client(**options)


def test_addresses_may_be_one_string(scripted):
    first, second = scripted(), scripted()
    first.close()
    with tao.Client(f"{first.address}, {second.address}") as client:
        assert client.node_stats().address == second.address


def test_bad_arguments_are_refused_before_anything_is_sent(connect, fake):
    client = connect(fake)
    for call in (
        lambda: client.is_assoc(1, "2", 3),
        lambda: client.add_assoc(1, 2, 2**63),
        lambda: client.add_assoc(1, 2, 3, 4),
        lambda: client.add_object(1, {"tags": []}),
        lambda: client.update_object(1, remove="name"),
        lambda: client.read_batch([(1, 2)]),
        lambda: client.scan_assocs(1, page_size=0),
    ):
        with pytest.raises(tao.InvalidArgument):
            call()
    assert fake.calls() == []
