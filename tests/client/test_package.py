import ast
import subprocess
import sys
from importlib import import_module

import pytest

import tao
from tests.support import ROOT, child_env


def test_importing_tao_loads_no_sql_or_command_line_library():
    code = "import sys; from tao import *; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], env=child_env(), text=True).split())
    assert "tao.client.blocking" in loaded
    assert not loaded & {"sqlalchemy", "pymysql", "sqlite3", "alembic", "typer", "click", "rich", "pydantic"}


def test_each_export_is_what_a_type_checker_takes_it_for():
    imports = [
        each
        for each in ast.walk(ast.parse((ROOT / "tao/__init__.py").read_text()))
        if isinstance(each, ast.ImportFrom)
    ]
    homes = {
        name.name: each.module for each in imports if each.module.startswith("tao.") for name in each.names
    }
    assert {*homes, "idl_path"} == set(tao.__all__) <= set(dir(tao))
    assert [
        name for name, home in homes.items() if getattr(tao, name) is not getattr(import_module(home), name)
    ] == []
    assert not hasattr(tao, "Pool")


def test_a_program_that_imports_tao_keeps_its_ctrl_c():
    code = "from signal import *; signal(SIGINT, default_int_handler); import tao; print(getsignal(SIGINT))"
    printed = subprocess.check_output([sys.executable, "-c", code, "tao"], env=child_env(), text=True)
    assert "default_int_handler" in printed


def test_the_idl_is_found_in_a_checkout():
    assert tao.idl_path() == ROOT / "idl" / "tao.thrift"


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
