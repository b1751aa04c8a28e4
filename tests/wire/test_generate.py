import shutil

import pytest

from tao.wire import generate, messages
from tao.wire.schema import fields_of


def test_the_checked_in_modules_are_up_to_date():
    assert generate.main(["--check"]) == 0


def test_a_new_call_needs_only_regeneration(tmp_path, monkeypatch, capsys):
    shutil.copytree(generate.IDL, tmp_path, dirs_exist_ok=True)
    idl = tmp_path / "tao.thrift"
    added = """
/** Says hello. */
struct Greeting { 1: optional i16 loudness, 2: required set<string> toWhom }
service Tao {
  Greeting greet(1: Greeting request) throws (1: TaoError error),"""
    idl.write_text(idl.read_text().replace("\nservice Tao {", added))
    monkeypatch.setattr(generate, "IDL", tmp_path)
    monkeypatch.setattr(generate, "WIRE", tmp_path)

    assert generate.main(["--check"]) == 1
    assert "messages.py is out of date" in capsys.readouterr().err
    assert generate.main([]) == generate.main(["--check"]) == 0

    module = {"__name__": "generated"}
    exec((tmp_path / "messages.py").read_text(), module)
    greeting = module["Greeting"]
    assert (greeting.__doc__, greeting(to_whom={"a"}).loudness) == ("Says hello.", None)
    fields = [(field.id, field.name, str(field.shape), field.required) for field in fields_of(greeting)]
    assert fields == [(1, "loudness", "i16", False), (2, "toWhom", "set<string>", True)]
    assert module["METHODS"]["greet"].declares_error


def test_defaults_follow_the_idl():
    assert messages.PageQuery(1, 2, 3).order is messages.Order.NEWEST_FIRST
    assert messages.WriteRequest().edges == []
    assert messages.WriteRequest().edges is not messages.WriteRequest().edges
    with pytest.raises(TypeError):
        messages.AssocCount(from_id=1)
