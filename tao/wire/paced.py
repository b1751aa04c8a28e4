"""Encoding and building messages in steps, so that a huge one does not hold up the event loop."""

from typing import Any

from tao.concurrency.background import Pacer
from tao.model.limits import KIB
from tao.wire.codec.parser import Parser, Plan
from tao.wire.codec.records import Builder, Unfinished, write_more
from tao.wire.codec.writer import Writer

VALUES_PER_STEP = 10_000
BYTES_PER_STEP = 64 * KIB


async def build(parser: Parser, plan: Plan, block: int) -> Any:
    builder = Builder(parser, VALUES_PER_STEP)
    record = builder.build(plan, block)
    while builder.unfinished:
        await Pacer().rest()
        builder.resume()
    return record


async def finish_writing(writer: Writer, unfinished: Unfinished) -> None:
    """Goes on where `write_within` stopped. A value that does not fit the IDL raises any error."""
    pacer = Pacer()
    while unfinished:
        if pacer.is_due():
            await pacer.rest()
        write_more(writer, unfinished, BYTES_PER_STEP)
