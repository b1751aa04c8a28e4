"""The inner loop of a walk, for the uncompiled build.

id_index.pxd has the same in C. It checks each range once for a whole list, instead of for each edge.

`rows` has four words for each id: the id, the time and the via of its latest edge, and its number of edges.
`index` is a hash table of `2 ** (64 - shift)` buckets, each a row's number plus one in four bytes, or 0.
"""

from tao.native import memory

_MIXER = 0x2545F4914F6CDD1D


def bucket_of(id_: int, multiplier: int, shift: int) -> int:
    mixed = memory.multiply(id_, multiplier)
    return memory.multiply(mixed ^ mixed >> 32, _MIXER) % 2**64 >> shift


def add_edge(
    rows: bytearray,
    index: bytearray,
    length: int,
    multiplier: int,
    shift: int,
    id_: int,
    time: int,
    via: int,
    paths: int,
) -> int:
    """`length` is the number of rows, and it returns the new one. There must be room for one more."""
    bucket = bucket_of(id_, multiplier, shift)
    while (row := memory.load(index, 4 * bucket, 4) - 1) >= 0 and memory.word(rows, 4 * row) != id_:
        bucket = (bucket + 1) % 2 ** (64 - shift)
    if row < 0:
        row, length = length, length + 1
        memory.store(index, 4 * bucket, 4, length)
    else:
        time, via = max((time, via), (memory.word(rows, 4 * row + 1), memory.word(rows, 4 * row + 2)))
        paths += memory.word(rows, 4 * row + 3)
    for place, value in enumerate((id_, time, via, paths)):
        memory.set_word(rows, 4 * row + place, value)
    return length


def add_edges(
    rows: bytearray,
    index: bytearray,
    length: int,
    multiplier: int,
    shift: int,
    source: bytearray,
    ids_at: int,
    times_at: int,
    width: int,
    count: int,
    via: int,
) -> int:
    """As `add_edge`, from two columns of big-endian numbers. Eight bytes must come before the times."""
    for position in range(count):
        id_ = memory.load(source, ids_at + 8 * position, 8)
        time = memory.load(source, times_at + width * position, width)
        length = add_edge(rows, index, length, multiplier, shift, id_, time, via, 1)
    return length
