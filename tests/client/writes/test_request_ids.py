"""Every write takes a request id, and sends it only to a node that will honour it."""

import inspect

import pytest

import tao
from tests.support import free_port

EDGE = (1, 2, 3)
WRITES = {
    **dict.fromkeys(["add_assoc", "put_assoc", "delete_assoc", "refresh_update_time"], EDGE),
    **dict.fromkeys(["hide_assoc", "restore_assoc"], EDGE),
    **dict.fromkeys(["set_assoc_rank", "change_assoc_type"], (*EDGE, 4)),
    **dict.fromkeys(["invalid", "pop_assocs", "clear_assocs"], (1, 2)),
    **dict.fromkeys(["add_object", "update_object", "delete_object", "purge"], (1,)),
    "set_assoc_data": (*EDGE, b""),
    "put_object": (1, 2, {}),
    "replace_object": (1, {}),
    "increment": (1, "n"),
    "write_batch": ([tao.EdgeWrite(tao.EdgeAction.PUT, *EDGE)],),
}


@pytest.mark.parametrize("local_cache_s", [0, 1])
def test_every_write_sends_its_id(connect, fake, local_cache_s):
    fake.always = dict.fromkeys(["writeBatch", "popAssocs", "clearAssocs", "purge"], tao.Denied("seen"))
    client = connect(fake, local_cache_s=local_cache_s)
    for name, args in WRITES.items():
        assert (
            inspect.signature(getattr(tao.Client, name)).parameters["request_id"].kind.name == "KEYWORD_ONLY"
        )
        with pytest.raises(tao.Denied):
            getattr(client, name)(*args, request_id=f"é {name}")
    assert [call.args.request.request_id.decode() for call in fake.calls()] == [f"é {n}" for n in WRITES]


def test_an_id_is_1_to_64_bytes(connect, fake):
    client = connect(fake)
    for bad in ("", b"", "é" * 33, bytes(65), 7, "\ud800"):
        with pytest.raises(tao.InvalidArgument, match="request_id"):
            client.add_assoc(*EDGE, request_id=bad)
    assert client.add_assoc(*EDGE, request_id=bytes(64))
    assert [call.args.request.request_id for call in fake.calls()] == [bytes(64)]


def test_an_old_node_is_sent_no_request_id(connect, scripted):
    old, new = scripted(), scripted()
    old.clock_offset_ms = None
    with pytest.raises(tao.Unavailable, match=f"{old.address} is too old.*upgrade"):
        connect(old, f"127.0.0.1:{free_port()}", discover=False, timeout_s=60).purge(2, request_id="job")
    assert connect(old, new, discover=False).add_assoc(*EDGE, request_id="job")
    assert old.calls() == []
