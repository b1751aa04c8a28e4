"""Calls as they are on the wire."""

from tao.wire.codec.kinds import FRAMED, HEADER, UNFRAMED
from tao.wire.codec.parser import plan_of
from tao.wire.codec.protocols import MessageKind
from tao.wire.codec.records import write_record
from tao.wire.codec.writer import Writer
from tests.native.scenarios.values import integer

FRAMINGS = [UNFRAMED, FRAMED, HEADER]


def call(rng, name, args, compact):
    writer, seqid, spelled = Writer(compact), integer(rng, 32), rng.choice([b"", b"Tao:"]) + name.encode()
    if compact or rng.random() < 0.8:
        writer.message_header(spelled, MessageKind.CALL, seqid)
    else:  # The non-strict form.
        writer.raw(len(spelled).to_bytes(4) + spelled + b"\x01" + seqid.to_bytes(4, signed=True))
    write_record(writer, plan_of(type(args)), args)
    return writer.to_bytes()


def framed(rng, message, compact, framing):
    writer = Writer(compact)
    start = writer.begin_frame(framing, integer(rng, 32))
    writer.raw(message)
    writer.end_frame(framing, start)
    return writer.to_bytes()
