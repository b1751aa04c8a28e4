"""`tao idl`, and what Apache Thrift's compiler makes of it."""

import pytest

import tao
from tests.follower.server.test_transports import compile_idl
from tests.support.commands import Commands

command = Commands()


def generated(text, language, folder):
    (folder / "tao.thrift").write_text(text)
    (out := folder / "out").mkdir()
    compile_idl(folder / "tao.thrift", language, out)
    return "".join(path.read_text() for path in out.rglob("*") if path.is_file())


def test_the_plain_idl_is_the_file_and_keeps_its_global_names(tmp_path):
    assert command.run("idl").out == tao.idl_path().read_text()
    assert "namespace tao" not in generated(command("idl"), "cpp", tmp_path)


def test_the_namespaced_idl_only_adds_namespaces():
    plain, namespaced = (command(words).splitlines() for words in ("idl", "idl --namespaced"))
    assert [line for line in namespaced if line in plain] == plain
    assert {line.split()[0] for line in namespaced if line not in plain} == {"namespace"}


@pytest.mark.parametrize(
    ("language", "sign"),
    [
        ("cpp", "namespace tao {"),
        ("c_glib", "struct _TaoEdge"),
        ("netstd", "namespace TaoThrift"),
        ("perl", "package TaoThrift::Edge;"),
        ("php", "namespace TaoThrift;"),
        ("rb", "module TaoThrift"),
        ("js", "tao_thrift.Edge ="),
        ("java", "package tao.thrift;"),
    ],
)
def test_each_language_gets_a_namespace(language, sign, tmp_path):
    assert sign in generated(command("idl --namespaced"), language, tmp_path)
