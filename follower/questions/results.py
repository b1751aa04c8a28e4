"""Writing what a query selected, straight from the entry, as the IDL's types."""

from tao.cache.format.constants import FLAGS, HEAD, ID, RANK, SEQ, TIME
from tao.cache.format.entry import Entry
from tao.cache.format.rows import Rows
from tao.cache.query import CacheQuery
from tao.model.packed import EDGE_WIRE_BYTES, HIDDEN
from tao.native import memory
from tao.wire.codec.kinds import DOUBLE, I32, I64, LOW_32_BITS, MAP, STRING, STRUCT
from tao.wire.codec.writer import Writer

_ID_BYTES = 10  # The most that one takes on the wire, in either protocol.


def count_that_fit(query: CacheQuery, rows: Rows, max_bytes: int) -> int:
    """How many of the selected edges fit in the reply. It is at least one."""
    each = EDGE_WIRE_BYTES if query.with_data else _ID_BYTES
    if query.length * each + (rows.data_size if query.with_data else 0) > max_bytes:
        for position in range(query.length):
            max_bytes -= each + (rows.data_length(query.row(position)) if query.with_data else 0)
            if max_bytes < 0:
                return max(1, position)
    return query.length


def write_ids(writer: Writer, query: CacheQuery, rows: Rows, count: int) -> None:
    writer.list_header(I64, count)
    if count and query.is_run:
        writer.copy_i64s(rows.buffer, rows.ids_at + 8 * query.start, count)
    elif count:
        memory.gather(query.picked, count, rows.buffer, rows.ids_at)
        writer.copy_i64s(query.picked, 8 * count, count)


def write_selection(writer: Writer, query: CacheQuery, entry: Entry) -> None:
    """What a combination needs, in words: a count, the last row's time and seq, and the rows' toIds."""
    rows, count = entry.rows, 0 if query.kind == HEAD else query.length
    writer.fixed(8, entry.count if query.kind == HEAD else count)
    writer.fixed(8, rows.cell(TIME, query.row(count - 1)) if count else 0)
    writer.fixed(8, rows.cell(SEQ, query.row(count - 1)) if count else 0)
    for position in range(count):
        writer.fixed(8, rows.to_id(query.row(position)))


def write_edges(writer: Writer, query: CacheQuery, rows: Rows, count: int) -> None:
    writer.list_header(STRUCT, count)
    for position in range(count):
        index = query.row(position)
        _number(writer, I32, 1, 0, query.space)
        _number(writer, I64, 2, 1, query.id)
        _number(writer, I64, 3, 2, rows.to_id(index))
        _number(writer, I64, 4, 3, rows.cell(ID, index))
        _number(writer, I64, 5, 4, rows.cell(TIME, index))
        _number(writer, I32, 6, 5, rows.cell(RANK, index))
        _number(writer, I64, 7, 6, rows.version(index))
        writer.flag_field(8, 7, rows.cell(FLAGS, index) & HIDDEN != 0)
        _field(writer, STRING, 9, 8)
        _string(writer, rows.buffer, rows.data_at + rows.data_start(index), rows.data_length(index))
        _append(writer, 1, 0)


def write_object(writer: Writer, object_id: int, entry: Entry) -> None:
    """As the first field of a QueryResult."""
    _field(writer, STRUCT, 5, 0)
    _number(writer, I64, 1, 0, object_id)
    _number(writer, I32, 2, 1, entry.object_type)
    _number(writer, I64, 3, 2, entry.created_at)
    _number(writer, I64, 4, 3, entry.version)
    _field(writer, MAP, 5, 4)
    _write_fields(writer, entry.buffer, entry.fields_at, entry.fields_at + entry.fields_size)
    if entry.object_expires:
        _number(writer, I64, 6, 5, entry.object_expires_at)
    _append(writer, 1, 0)


def _write_fields(writer: Writer, packed: bytearray, at: int, end: int) -> None:
    """A MessagePack map of scalars, as a map<string, Value>."""
    tag = _tag(packed, at, end)
    if tag >> 4 != 0x8 and tag not in (0xDE, 0xDF):
        raise _not_fields()
    width = 0 if tag >> 4 == 0x8 else 2 << tag - 0xDE
    count = _unsigned(packed, at + 1, width, end) if width else tag & 0x0F
    at += 1 + width
    if writer.compact:
        writer.map_header(STRING, STRUCT, count)
    else:
        _append(writer, 6, STRING << 40 | STRUCT << 32 | count)
    for _ in range(count):
        at = _write_string(writer, packed, at, end)
        at = _write_value(writer, packed, at, end)
        _append(writer, 1, 0)
    if at != end:
        raise _not_fields()


def _write_value(writer: Writer, packed: bytearray, at: int, end: int) -> int:
    tag = _tag(packed, at, end)
    if tag < 0x80 or tag >= 0xE0:
        _number(writer, I64, 1, 0, memory.load(packed, at, 1))
        return at + 1
    if 0xCC <= tag <= 0xD3:
        width = 1 << (tag & 3)
        number = _unsigned(packed, at + 1, width, end) if tag < 0xCF else _signed(packed, at + 1, width, end)
        if tag == 0xCF and number < 0:
            raise _not_fields()
        _number(writer, I64, 1, 0, number)
        return at + 1 + width
    if tag == 0xCB:
        _field(writer, DOUBLE, 2, 0)
        writer.double_bits(_signed(packed, at + 1, 8, end))
        return at + 9
    if tag in (0xC2, 0xC3):
        writer.flag_field(5, 0, tag == 0xC3)
        return at + 1
    _field(writer, STRING, 4 if 0xC4 <= tag <= 0xC6 else 3, 0)
    return _write_string(writer, packed, at, end)


def _write_string(writer: Writer, packed: bytearray, at: int, end: int) -> int:
    tag = _tag(packed, at, end)
    if tag >> 5 == 0x5:
        width, size = 0, tag & 0x1F
    elif 0xD9 <= tag <= 0xDB or 0xC4 <= tag <= 0xC6:
        width = 1 << tag - (0xD9 if tag >= 0xD9 else 0xC4)
        size = _unsigned(packed, at + 1, width, end)
    else:
        raise _not_fields()
    at += 1 + width
    if at + size > end:
        raise _not_fields()
    _string(writer, packed, at, size)
    return at + size


# The next four do as the writer's methods do. A call to another compiled module cannot be inlined, and costs
# more than the binary protocol's work on a field.


def _append(writer: Writer, width: int, value: int) -> None:
    writer.at = memory.append(writer.buffer, writer.at, width, value)


def _field(writer: Writer, kind: int, field_id: int, previous_id: int) -> None:
    if writer.compact:
        writer.field(kind, field_id, previous_id)
    else:
        _append(writer, 3, kind << 16 | field_id)


def _number(writer: Writer, kind: int, field_id: int, previous_id: int, value: int) -> None:
    if writer.compact:
        writer.integer_field(kind, field_id, previous_id, value)
    else:
        _append(writer, 3, kind << 16 | field_id)
        _append(writer, 8 if kind == I64 else 4, value)


def _string(writer: Writer, source: bytearray, at: int, size: int) -> None:
    if writer.compact:
        writer.string(source, at, size)
    else:
        _append(writer, 4, size)
        memory.reserve(writer.buffer, writer.at + size)
        memory.copy(writer.buffer, writer.at, source, at, size)
        writer.at += size


def _tag(packed: bytearray, at: int, end: int) -> int:
    if at >= end:
        raise _not_fields()
    return memory.byte(packed, at)


def _signed(packed: bytearray, at: int, width: int, end: int) -> int:
    if at + width > end:
        raise _not_fields()
    return memory.load(packed, at, width)


def _unsigned(packed: bytearray, at: int, width: int, end: int) -> int:
    """Of up to four bytes."""
    return _signed(packed, at, width, end) & LOW_32_BITS >> 32 - 8 * width


def _not_fields() -> ValueError:
    return ValueError("an object's stored fields are not a MessagePack map of scalars")
