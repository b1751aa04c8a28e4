import pytest

from tao.net.addresses import format_address, parse_address


@pytest.mark.parametrize(("text", "parts"), [("db-1:9090", ("db-1", 9090)), ("[::1]:0", ("::1", 0))])
def test_round_trip(text, parts):
    assert parse_address(text) == parts
    assert format_address(*parts) == text


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("host", "no port"),
        ("[::1]", "no port"),
        (":9090", "no host"),
        ("::1:9090", "brackets"),
        ("a b:1", "malformed host"),
        ("host:65536", "bad port"),
        ("host:-1", "bad port"),
        ("host:", "bad port"),
    ],
)
def test_the_cause_is_named(text, cause):
    with pytest.raises(ValueError, match=cause):
        parse_address(text)
