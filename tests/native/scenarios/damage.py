"""Damage to bytes, of the kinds that get past a decoder's first checks."""

from tests.native.scenarios.values import integer

_PIECES = [
    *(bytes([kind]) for kind in range(18)),
    *(b"\x7f", b"\x80", b"\xff", b"\xff\xff\xff\xff\x07", b"\xff\xff\xff\xff\x0f", b"\x80\x80\x80\x80\x10"),
    *(b"\xff" * 9 + b"\x01", b"\xff" * 9 + b"\x7f", b"\x80" * 10 + b"\x00"),
    # Unknown fields: deep structs and lists, long lists, and maps, in each protocol.
    *(b"\x0c\x00\x63" * 40, b"\xfc" * 40, b"\x0f\x00\x63" + b"\x0f\0\0\0\1" * 40, b"\xf9" + b"\x19" * 40),
    *(
        b"\x0f\x00\x63\x10\x7f\xff\xff\xff",
        b"\x0d\x00\x63\x0b\x0c\0\0\0\1\0\0\0\0\0",
        b"\xfb\x01\x81\x00\x01",
    ),
    # MessagePack's tags that a length or a number follows.
    *(bytes([tag]) + b"\xff" * 4 for tag in (0xC6, 0xCB, 0xCF, 0xD3, 0xDB, 0xDE, 0xDF)),
]


def damaged(rng, sound):
    data = bytearray(sound)
    for _ in range(rng.choice([1, 1, 1, 2, 3, 8])):
        at, how = rng.randint(0, len(data)), rng.randrange(8)
        if how == 0:
            del data[at : rng.choice([at + 1, at + 4, len(data)])]
        elif how == 1:
            start = rng.randint(0, len(data))
            data[at:at] = data[start : start + rng.randrange(32)]
        elif how == 2:
            data[at:at] = rng.choice(_PIECES)
        elif how <= 4:
            width = rng.choice([1, 2, 4, 8])
            piece = rng.choice(_PIECES) if how == 3 else integer(rng, 8 * width).to_bytes(width, signed=True)
            data[at : at + len(piece)] = piece
        elif at < len(data):
            data[at] = data[at] ^ 1 << rng.randrange(8) if how == 5 else data[at] + rng.choice([-1, 1]) & 0xFF
    return bytes(data)
