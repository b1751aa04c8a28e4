"""Cutting a stream of bytes into messages."""

from tao.native import memory
from tao.wire.codec.kinds import HEADER, HEADER_MAGIC, LOW_32_BITS, STRUCT, UNFRAMED
from tao.wire.codec.mismatches import CutShort, Malformed, Mismatch
from tao.wire.codec.reader import Reader
from tao.wire.framing import detect

_UNKNOWN = -1
_KEPT_BYTES = 16384


class Splitter:
    """Takes bytes as they come. After `find`, the next message is `buffer[start:end]`, without its frame.

    An unframed message ends where its struct does. The search for that place resumes where it stopped,
    so each byte is looked at once however the message is cut up.
    """

    def __init__(self, max_message: int, max_nesting: int, max_values: int, framing: int = -1) -> None:
        """Without `framing`, the first bytes decide."""
        self.max_message = max_message
        self.framing = framing
        self.reader = Reader(max_nesting, max_values)
        self.passed = 0  # Bytes of the stream that have been consumed.
        self.start = self.end = self.frame_id = 0
        self.compact = False
        self.discard()

    def discard(self) -> None:
        self.buffer = bytearray()
        self._first = self._filled = self._searched = 0
        self.reader.open(self.buffer, 0, 0, False)

    def buffered(self) -> int:
        return self._filled - self._first

    def feed(self, data: bytes) -> None:
        self._make_room(len(data))
        memory.copy_bytes(self.buffer, self._filled, data)
        self._filled += len(data)

    def feed_from(self, source: bytearray, size: int) -> None:
        self._make_room(size)
        memory.copy(self.buffer, self._filled, source, 0, size)
        self._filled += size

    def _make_room(self, size: int) -> None:
        if self._first and self._filled + size > len(self.buffer):
            memory.copy(self.buffer, 0, self.buffer, self._first, self.buffered())
            self._first, self._filled = 0, self.buffered()
        memory.reserve(self.buffer, self._filled + size)

    def find(self) -> bool:
        """False until a whole message has come. After Malformed, only `peek` is of any use."""
        if self._first == self._filled:
            return False
        self.start = self._first
        if self.framing == _UNKNOWN:
            framing = detect(memory.to_bytes(self.buffer, self._first, min(8, self.buffered())))
            if framing is None:
                return False
            self.framing = framing
        return self._find_end_of_struct() if self.framing == UNFRAMED else self._find_end_of_frame()

    def consume(self) -> None:
        """Passes the message that was found."""
        self.passed += self.end - self._first
        self._first = self.end
        if self._first == self._filled:
            self._first = self._filled = 0
            if len(self.buffer) > _KEPT_BYTES:
                self.discard()

    def take(self) -> bytearray:
        """The message that was found, which is consumed. A large one is not copied."""
        start, end = self.start, self.end
        if end - start <= _KEPT_BYTES or self._filled - end > end - start:
            message = self.buffer[start:end]
            self.consume()
            return message
        message, self.buffer = self.buffer, self.buffer[end : self._filled]
        self.passed += end - self._first
        self._first, self._filled = 0, len(self.buffer)
        self.reader.open(self.buffer, 0, 0, False)
        del message[end:], message[:start]
        return message

    def next_message(self) -> bytes | None:
        if not self.find():
            return None
        message = memory.to_bytes(self.buffer, self.start, self.end - self.start)
        self.consume()
        return message

    def peek(self, size: int) -> bytes:
        """The start of the next message, as far as it has come."""
        start = min(self.start, self._filled)
        return memory.to_bytes(self.buffer, start, min(size, self._filled - start))

    def _find_end_of_frame(self) -> bool:
        if self.buffered() < 4:
            return False
        size = memory.load(self.buffer, self._first, 4) & LOW_32_BITS
        self.start = self._first + 4
        self.end = self.start + size
        if self.framing == HEADER and (self.end <= self._filled or size > self.max_message):
            self._pass_header(min(self.end, self._filled))
        self._note_protocol()
        self._check_size(size)
        return self.end <= self._filled

    def _pass_header(self, end: int) -> None:
        """The header transport's frame starts with a sequence id, transforms and named values."""
        reader = self.reader
        reader.open(self.buffer, self.start, end, True)
        if reader.fixed(4) >> 16 != HEADER_MAGIC:
            raise Malformed("a frame is not in the header transport, as the first one was")
        self.frame_id = reader.fixed(4)
        words = reader.fixed(2) & 0xFFFF
        self.start = reader.at + 4 * words
        protocol_id = reader.length()
        if self.start > self.end or protocol_id not in (0, 2):
            raise Malformed("a frame's header is too long, or names neither binary nor compact")
        if reader.length():
            raise Malformed("the header transport's transforms, such as zlib, are not supported")

    def _find_end_of_struct(self) -> bool:
        reader = self.reader
        self._note_protocol()
        try:
            if self._searched:
                reader.reopen(self.buffer, self._first + self._searched, self._filled)
            else:
                reader.open(self.buffer, self._first, self._filled, self.compact)
                reader.message_header()
                reader.begin_skip(STRUCT, 0)
                self._searched = reader.at - self._first
            reader.skip()
        except CutShort:
            if self._searched:
                self._searched = reader.resume_at - self._first
            self._check_size(reader.needed - self._first)
            return False
        except Mismatch as mismatch:
            raise Malformed(f"message {mismatch.problem}") from None
        self.end, self._searched = reader.at, 0
        self._check_size(self.end - self.start)
        return True

    def _note_protocol(self) -> None:
        self.compact = self.start < self._filled and memory.byte(self.buffer, self.start) == 0x82

    def _check_size(self, size: int) -> None:
        if size > self.max_message:
            raise Malformed(f"message is larger than the limit of {self.max_message} bytes")
