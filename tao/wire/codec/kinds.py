"""Thrift's types as plain ints, which compiled modules hold as C variables."""

from tao.messages.schema import Kind

BOOL = int(Kind.BOOL)
I8 = int(Kind.I8)
DOUBLE = int(Kind.DOUBLE)
I16 = int(Kind.I16)
I32 = int(Kind.I32)
I64 = int(Kind.I64)
STRING = int(Kind.STRING)
STRUCT = int(Kind.STRUCT)
MAP = int(Kind.MAP)
SET = int(Kind.SET)
LIST = int(Kind.LIST)
UUID = int(Kind.UUID)

# The compact protocol numbers them in its own way. A bool field has no bytes: its code is its value.
TRUE_CODE = 1
FALSE_CODE = 2
KINDS_BY_CODE = bytearray(
    [0, BOOL, BOOL, I8, I16, I32, I64, DOUBLE, STRING, LIST, SET, MAP, STRUCT, UUID, 0, 0]
)
CODES_BY_KIND = bytearray(max(0, KINDS_BY_CODE.find(kind)) for kind in range(UUID + 1))
# From this count on, a compact list's header has a varint for it.
LONG_LIST = 15
# Compiled, a literal this large would be a Python object.
LOW_32_BITS = 0xFFFFFFFF

# How a connection marks where its messages end.
UNFRAMED = 0
FRAMED = 1
HEADER = 2
HEADER_MAGIC = 0x0FFF
