import shutil

import pytest

from tao.messages import generate, public
from tao.messages.schema import fields_of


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
    assert "public.py is out of date" in capsys.readouterr().err
    assert generate.main([]) == generate.main(["--check"]) == 0

    module = {"__name__": "generated"}
    exec((tmp_path / "public.py").read_text(), module)
    authenticate_call = module["Greeting"]
    assert (authenticate_call.__doc__, authenticate_call(to_whom={"a"}).loudness) == ("Says hello.", None)
    fields = [
        (field.id, field.name, str(field.shape), field.required) for field in fields_of(authenticate_call)
    ]
    assert fields == [(1, "loudness", "i16", False), (2, "toWhom", "set<string>", True)]
    assert module["METHODS"]["greet"].declares_error


def test_defaults_follow_the_idl():
    assert public.PageQuery(1, 2, 3).order is public.Order.NEWEST_FIRST
    assert public.WriteRequest().edges == []
    assert public.WriteRequest().edges is not public.WriteRequest().edges
    with pytest.raises(TypeError):
        public.AssocCount(from_id=1)
