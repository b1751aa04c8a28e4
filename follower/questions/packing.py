"""Questions and answers as they travel between nodes, in a *part* of a read. Numbers are big-endian.

| Bytes | A question |
| --- | --- |
| 1, 1, 1, 1 | Its form, its kind, its order, and flags |
| 4 | Where its details start |
| 8, 8, 8, 8 | Its space, id, `floor` and `seen` |

A lookup's details are `high`, `low`, the number of ids and the ids. A page's are `high`, `low`, `limit`,
`offset` and, if it has one, the place to start after. Each takes eight bytes.

An answer is its size (4), the sequence that it reflects (8), its object's type or OBJECTS (5), and then the
bytes that go into the client's reply as they are.
"""

from follower.questions.forms import ANSWER_HEAD_BYTES
from follower.questions.question import Question
from tao.cache.format.constants import HEAD, LOOKUP
from tao.cache.format.entry import Entry
from tao.cache.query import CacheQuery
from tao.model.keys import OBJECTS
from tao.native import memory
from tao.wire.codec.writer import Writer

_HIDDEN = 1
_WITH_DATA = 2
_HAS_AFTER = 4


def pack_question(form: int, query: CacheQuery, questions: Writer, details: Writer) -> None:
    flags = _HIDDEN * query.hidden | _WITH_DATA * query.with_data | _HAS_AFTER * query.has_after
    questions.fixed(8, form << 56 | query.kind << 48 | query.order << 40 | flags << 32 | details.at)
    questions.fixed(8, query.space)
    questions.fixed(8, query.id)
    questions.fixed(8, query.floor)
    questions.fixed(8, query.seen)
    if query.kind != HEAD:
        details.fixed(8, query.high)
        details.fixed(8, query.low)
        if query.kind == LOOKUP:
            details.fixed(8, query.id_count)
            for place in range(query.id_count):
                details.fixed(8, query.to_id(place))
        else:
            details.fixed(8, query.limit)
            details.fixed(8, query.offset)
        if query.has_after:
            details.fixed(8, query.after_rank)
            details.fixed(8, query.after_time)
            details.fixed(8, query.after_seq)
            details.fixed(8, query.after_id)


def unpack_question(buffer: bytearray, at: int, details_at: int, question: Question) -> None:
    query, flags = question.query, memory.byte(buffer, at + 3)
    question.form = memory.byte(buffer, at)
    query.reset(memory.byte(buffer, at + 1), memory.load(buffer, at + 8, 8), memory.load(buffer, at + 16, 8))
    query.floor, query.seen = memory.load(buffer, at + 24, 8), memory.load(buffer, at + 32, 8)
    if query.kind != HEAD:
        query.order = memory.byte(buffer, at + 2)
        query.hidden, query.with_data = flags & _HIDDEN != 0, flags & _WITH_DATA != 0
        query.has_after = flags & _HAS_AFTER != 0
        _unpack_details(buffer, details_at + memory.load(buffer, at + 4, 4), query)


def _unpack_details(buffer: bytearray, at: int, query: CacheQuery) -> None:
    query.high, query.low = memory.load(buffer, at, 8), memory.load(buffer, at + 8, 8)
    if query.kind == LOOKUP:
        for place in range(memory.load(buffer, at + 16, 8)):
            query.add_id(memory.load(buffer, at + 24 + 8 * place, 8))
        query.end_ids()
    else:
        query.limit, query.offset = memory.load(buffer, at + 16, 8), memory.load(buffer, at + 24, 8)
    if query.has_after:
        query.after_rank, query.after_time = memory.load(buffer, at + 32, 8), memory.load(buffer, at + 40, 8)
        query.after_seq, query.after_id = memory.load(buffer, at + 48, 8), memory.load(buffer, at + 56, 8)


def pack_answer(question: Question, entry: Entry, writer: Writer, compact: bool) -> bool:
    """As `Question.answer`, in the client's protocol whatever the writer's is."""
    start = begin_answer(writer, entry.as_of, entry.object_type if entry.has_object else OBJECTS)
    was_compact, writer.compact = writer.compact, compact
    is_done = question.answer(entry, writer)
    writer.compact = was_compact
    end_answer(writer, start, is_done)
    return is_done


def begin_answer(writer: Writer, sequence: int, object_type: int) -> int:
    """Returns where it starts."""
    writer.fixed(4, 0)
    writer.fixed(8, sequence)
    writer.fixed(5, object_type)
    return writer.at - ANSWER_HEAD_BYTES


def end_answer(writer: Writer, start: int, is_written: bool) -> None:
    if is_written:
        memory.store(writer.buffer, start, 4, writer.at - start - ANSWER_HEAD_BYTES)
    else:
        writer.at = start


def answer_size(answers: bytearray, at: int) -> int:
    return memory.load(answers, at, 4)


def answer_sequence(answers: bytearray, at: int) -> int:
    return memory.load(answers, at + 4, 8)


def answer_object_type(answers: bytearray, at: int) -> int:
    return memory.load(answers, at + 12, 5)
