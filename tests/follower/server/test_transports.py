"""Stock clients, made from the bare signatures, against a real node."""

import importlib
import os
import shutil
import subprocess
import sys
from contextlib import closing, contextmanager

import pytest
import thriftpy2
import thriftpy2.rpc
from thrift.protocol.TBinaryProtocol import TBinaryProtocol
from thrift.protocol.TCompactProtocol import TCompactProtocol
from thrift.protocol.THeaderProtocol import THeaderProtocol
from thrift.protocol.TMultiplexedProtocol import TMultiplexedProtocol
from thrift.Thrift import TApplicationException
from thrift.transport import TSocket, TTransport
from thrift.transport.THeaderTransport import THeaderClientType, THeaderSubprotocolID

from tao.wire.codec.protocols import BINARY
from tao.wire.framing import TRANSPORTS
from tests.support import ROOT
from tests.support.raw import idl

every_transport = pytest.mark.parametrize("transport", TRANSPORTS, ids=str)

# What existing callers were generated from. It must not follow changes to idl/.
BARE = """
struct AssocCount { 1: i64 fromId, 2: i32 count }

service Tao {
  bool addAssoc(1: i32 assocType, 2: i64 fromId, 3: i64 toId, 4: string data)
  bool deleteAssoc(1: i32 assocType, 2: i64 fromId, 3: i64 toId)
  bool refreshUpdateTime(1: i32 assocType, 2: i64 fromId, 3: i64 toId)
  bool isAssoc(1: i32 assocType, 2: i64 fromId, 3: i64 toId)
  i64 getAssoc(1: i32 assocType, 2: i64 fromId, 3: i64 toId)
  list<i64> listAssoc(1: i32 assocType, 2: i64 fromId, 3: i32 offset, 4: i32 limit)
  list<i64> listAssocByRank(1: i32 assocType, 2: i64 fromId, 3: i32 rank, 4: i32 offset, 5: i32 limit)
  string getAssocData(1: i32 assocType, 2: i64 fromId, 3: i64 toId)
  list<i64> getAssocTimeRange(1: i32 assocType, 2: i64 fromId, 3: i64 high, 4: i64 low, 5: i32 limit)
  set<i64> filterAssoc(11: i32 assocType, 2: i64 fromId, 3: list<i64> toIds)
  i32 getAssocCount(1: i32 assocType, 2: i64 fromId)
  bool invalid(1: i32 assocType, 2: i64 fromId)
  list<AssocCount> multiGetCount(1: i32 assocType, 2: list<i64> fromIds)
  bool setAssocRank(1: i32 assocType, 2: i64 fromId, 3: i64 toId, 4: i32 rank)
}
"""
LOWEST, HIGHEST = -(2**63), 2**63 - 1


def compile_idl(path, language, out):
    if not shutil.which("thrift"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("the Apache Thrift compiler is not installed")
    done = subprocess.run(["thrift", "--gen", language, "-out", out, path], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.fixture(scope="module")
def bare_idl(tmp_path_factory):
    path = tmp_path_factory.mktemp("bare") / "bare_tao.thrift"
    path.write_text(BARE)
    return path


@pytest.fixture(scope="module")
def apache_service(bare_idl):
    compile_idl(bare_idl, "py", bare_idl.parent)
    sys.path.append(str(bare_idl.parent))
    try:
        return importlib.import_module("bare_tao.Tao")
    finally:
        sys.path.remove(str(bare_idl.parent))


@contextmanager
def opened(server, framed):
    socket = TSocket.TSocket(server.host, server.port)
    socket.setTimeout(30_000)
    stream = (TTransport.TFramedTransport if framed else TTransport.TBufferedTransport)(socket)
    stream.open()
    with closing(stream):
        yield stream


@contextmanager
def apache_client(service, server, transport):
    with opened(server, transport.framed) as stream:
        yield service.Client((TBinaryProtocol if transport.protocol is BINARY else TCompactProtocol)(stream))


def check_basic_calls(client, type_, application_exception):
    for to_id in (LOWEST, 0, HIGHEST):
        assert client.addAssoc(type_, -1, to_id, f"to {to_id} ✓") is True
    for _ in ("miss", "hit"):
        assert client.listAssoc(type_, -1, 0, 10) == [HIGHEST, 0, LOWEST]
        assert client.listAssoc(type_, -1, 1, 1) == [0]
        assert client.listAssoc(type_, 5, 0, 10) == []
        assert client.getAssocCount(type_, -1) == 3
        assert client.isAssoc(type_, -1, 0) is True
        assert client.isAssoc(type_, -1, 1) is False
        assert client.getAssoc(type_, -1, 0) > 0
        assert client.getAssoc(type_, -1, 1) == 0
        assert client.getAssocTimeRange(type_, -1, HIGHEST, LOWEST, 2) == [HIGHEST, 0]
        assert client.getAssocData(type_, -1, 0) == "to 0 ✓"
        assert client.getAssocData(type_, -1, 1) == ""
        assert set(client.filterAssoc(type_, -1, [*range(20), LOWEST])) == {0, LOWEST}
        counts = client.multiGetCount(type_, [-1, 5, -1])
        assert [(each.fromId, each.count) for each in counts] == [(-1, 3), (5, 0), (-1, 3)]
    assert client.setAssocRank(type_, -1, 0, 9) is True
    assert client.listAssocByRank(type_, -1, 0, 0, 10) == [0, HIGHEST, LOWEST]
    assert client.refreshUpdateTime(type_, -1, LOWEST) is True
    assert client.deleteAssoc(type_, -1, 0) is True
    assert client.deleteAssoc(type_, -1, 0) is False
    assert client.invalid(type_, -1) is True
    for arguments, named in [((type_, -1, -1, 10), "offset"), ((type_, None, 0, 10), "fromId")]:
        with pytest.raises(application_exception) as raised:
            client.listAssoc(*arguments)
        assert raised.value.message.startswith("INVALID_ARGUMENT: ") and named in raised.value.message
    assert client.listAssoc(type_, -1, 0, 10) == [LOWEST, HIGHEST]


@every_transport
def test_a_client_generated_by_apache_thrift(apache_service, server, assoc_type, transport):
    with apache_client(apache_service, server, transport) as client:
        check_basic_calls(client, assoc_type, TApplicationException)


@pytest.mark.parametrize("framed", [False, True])
@pytest.mark.parametrize(
    "protocol",
    [
        pytest.param(lambda stream: TBinaryProtocol(stream, strictWrite=False), id="non-strict"),
        pytest.param(lambda stream: TMultiplexedProtocol(TBinaryProtocol(stream), "Tao"), id="multiplexed"),
        pytest.param(lambda stream: TMultiplexedProtocol(TCompactProtocol(stream), "Tao"), id="in compact"),
        pytest.param(
            lambda stream: TMultiplexedProtocol(TBinaryProtocol(stream, strictWrite=False), "Tao"), id="both"
        ),
    ],
)
def test_non_strict_and_multiplexed_clients(apache_service, server, assoc_type, protocol, framed):
    with opened(server, framed) as stream:
        check_basic_calls(apache_service.Client(protocol(stream)), assoc_type, TApplicationException)


def test_another_multiplexed_service_is_told_the_right_name(apache_service, server):
    with opened(server, True) as stream, pytest.raises(TApplicationException, match="is Tao, not Graph"):
        apache_service.Client(TMultiplexedProtocol(TBinaryProtocol(stream), "Graph")).getAssocCount(1, 1)


@pytest.mark.parametrize("inner", [THeaderSubprotocolID.BINARY, THeaderSubprotocolID.COMPACT])
def test_the_header_transport(apache_service, server, assoc_type, inner):
    with opened(server, False) as stream:
        protocol = THeaderProtocol(stream, [THeaderClientType.HEADERS], inner)
        protocol.set_header(b"trace", b"of no concern to the server")
        check_basic_calls(apache_service.Client(protocol), assoc_type, TApplicationException)


def test_order_0_is_the_default_since_go_cannot_leave_it_out(server, assoc_type):
    with server.thrift() as client:
        for to_id in (1, 2):
            client.addAssoc(assoc_type, 1, to_id, "")
        page = idl().PageQuery(assoc_type, 1, 10, order=0, idsOnly=True)
        for _ in ("miss", "hit"):
            assert client.readBatch(idl().ReadRequest([idl().Query(page=page)])).results[0].toIds == [2, 1]


@every_transport
def test_a_thriftpy2_client(bare_idl, server, assoc_type, transport):
    options = {}  # Unframed binary is its default.
    if transport.framed:
        options["trans_factory"] = thriftpy2.transport.TFramedTransportFactory()
    if transport.protocol is not BINARY:
        options["proto_factory"] = thriftpy2.protocol.TCompactProtocolFactory()
    service = thriftpy2.load(str(bare_idl)).Tao
    with closing(thriftpy2.rpc.make_client(service, server.host, server.port, **options)) as client:
        check_basic_calls(client, assoc_type, thriftpy2.thrift.TApplicationException)


@every_transport
def test_a_pipelined_read_sees_the_writes_before_it(apache_service, server, assoc_type, transport):
    with apache_client(apache_service, server, transport) as client:
        for to_id in range(30):
            client.send_addAssoc(assoc_type, 1, to_id, "")
            client.send_getAssocCount(assoc_type, 1)
            client.send_listAssoc(assoc_type, 1, 0, 1)
        for to_id in range(30):
            replies = client.recv_addAssoc(), client.recv_getAssocCount(), client.recv_listAssoc()
            assert replies == (True, to_id + 1, [to_id])


@pytest.mark.parametrize("language", ["py", "java", "go"])
@pytest.mark.parametrize("name", ["tao", "peer"])
def test_the_compiler_accepts_the_idl(name, language, tmp_path):
    compile_idl(ROOT / "idl" / f"{name}.thrift", language, tmp_path)
    assert list(tmp_path.rglob(f"*.{language}"))
