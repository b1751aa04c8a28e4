"""Encoding and building messages in steps, so that a huge one does not hold up the event loop."""

from typing import Any

from tao.concurrency.background import Pacer
from tao.messages.schema import Kind, Record
from tao.model.limits import KIB
from tao.wire.codec.parser import Parser, Plan, plan_of
from tao.wire.codec.records import Builder, write_within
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


async def write(writer: Writer, record: Record) -> None:
    """For the node's own messages. A value that does not fit the IDL raises any error."""
    plan = plan_of(type(record))
    if not write_within(writer, plan, record, BYTES_PER_STEP):
        await _write_parts(writer, plan, record, Pacer())


async def _write_parts(writer: Writer, plan: Plan, value: Any, pacer: Pacer) -> None:
    if plan.kind == Kind.STRUCT:
        previous_id = 0
        for field in plan.fields:
            if (part := getattr(value, field.attribute)) is None:
                continue
            if field.kind == Kind.BOOL:
                writer.flag_field(field.id, previous_id, part)
            else:
                writer.field(field.kind, field.id, previous_id)
                if not write_within(writer, field, part, BYTES_PER_STEP):
                    await _write_parts(writer, field, part, pacer)
            previous_id = field.id
        writer.end_struct()
        return
    is_map = plan.kind == Kind.MAP
    if is_map:
        writer.map_header(plan.key.kind, plan.element.kind, len(value))
    else:
        writer.list_header(plan.element.kind, len(value))
    for key, part in value.items() if is_map else enumerate(value):
        if pacer.is_due():
            await pacer.rest()
        if is_map:
            write_within(writer, plan.key, key, BYTES_PER_STEP)
        if not write_within(writer, plan.element, part, BYTES_PER_STEP):
            await _write_parts(writer, plan.element, part, pacer)
