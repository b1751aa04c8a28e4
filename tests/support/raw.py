"""A stock Thrift client, made from the IDL. It shares no code with the server."""

import functools
from contextlib import closing

import thriftpy2
from thriftpy2.rpc import make_client
from thriftpy2.transport import TFramedTransportFactory

from tests.support.processes import ROOT


@functools.cache
def idl():
    """The structs and enums of idl/tao.thrift, under their names there."""
    return thriftpy2.load(str(ROOT / "idl" / "tao.thrift"), module_name="tao_test_thrift")


def connect(address, timeout=30):
    """A context manager for one framed binary connection, to be used by one thread."""
    host, port = address.rsplit(":", 1)
    framed = TFramedTransportFactory()
    return closing(make_client(idl().Tao, host, int(port), trans_factory=framed, timeout=timeout * 1000))
