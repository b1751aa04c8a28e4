# Every function checks its ranges first; id_index.py says what each does.
from tao.native.memory cimport _at, _words_at, i64, u8

cdef extern from *:
    """
    TAO_INLINE uint64_t tao_bucket_of(int64_t id, int64_t multiplier, int shift) {
        int64_t mixed = (int64_t)((uint64_t)id * (uint64_t)multiplier);
        return (uint64_t)(mixed ^ mixed >> 32) * 0x2545F4914F6CDD1DULL >> (shift & 63);
    }
    typedef struct { int64_t id, time, via, paths; } __attribute__((packed, may_alias)) tao_id_row;
    typedef struct { uint32_t number; } __attribute__((packed, may_alias)) tao_id_bucket;
    #define tao_big_32(x) ((uint32_t)(tao_big((uint64_t)(x)) >> (PY_BIG_ENDIAN ? 0 : 32)))

    /* Returns the new length, or -1 if the index names a row that there is not. */
    TAO_INLINE int64_t tao_add_edge(unsigned char *rows, unsigned char *index, int64_t length, int64_t multiplier,
                                    int shift, int64_t id, int64_t time, int64_t via, int64_t paths) {
        tao_id_bucket *buckets = (tao_id_bucket *)index;
        for (uint64_t bucket = tao_bucket_of(id, multiplier, shift);; bucket = (bucket + 1) & (~0ULL >> shift)) {
            uint64_t number = (uint64_t)tao_big_32(buckets[bucket].number) - 1;
            if (__builtin_expect(number >= (uint64_t)length, 0)) {
                if (buckets[bucket].number) return -1;
                buckets[bucket].number = tao_big_32(length + 1);
                ((tao_id_row *)rows)[length] = (tao_id_row){id, time, via, paths};
                return length + 1;
            }
            tao_id_row *row = (tao_id_row *)rows + number;
            if (__builtin_expect(row->id == id, 1)) {
                if (__builtin_expect(time >= row->time, 0) && (time > row->time || via > row->via)) {
                    row->time = time;
                    row->via = via;
                }
                row->paths += paths;
                return length;
            }
        }
    }
    /* `time_ends` is eight bytes before the end of the first time. */
    static __attribute__((unused, noinline)) int64_t tao_add_edges(
            unsigned char *rows, unsigned char *index, int64_t length, int64_t multiplier, int shift,
            const unsigned char *ids, const unsigned char *time_ends, int width, int64_t count, int64_t via) {
        static const unsigned char zeros[8];
        const int unused = width ? 64 - 8 * width : 0;
        for (int64_t at = 0; at < 8 * count; at += 64) __builtin_prefetch(ids + at);
        for (int64_t at = 0; at < width * count; at += 64) __builtin_prefetch(time_ends + at);
        if (!width) time_ends = zeros;
        for (const unsigned char *end = ids + 8 * count; ids < end && length >= 0; ids += 8, time_ends += width) {
            uint64_t id, time;
            memcpy(&id, ids, 8);
            memcpy(&time, time_ends, 8);
            length = tao_add_edge(rows, index, length, multiplier, shift, (int64_t)tao_big(id),
                                  (int64_t)(tao_big(time) << unused) >> unused, via, 1);
        }
        return length;
    }
    """
    i64 bucket_of "tao_bucket_of" (i64 id_, i64 multiplier, int shift)
    i64 _add_edge "tao_add_edge" (
        u8 *rows, u8 *index, i64 length, i64 multiplier, int shift, i64 id_, i64 time, i64 via, i64 paths
    )
    i64 _add_edges "tao_add_edges" (
        u8 *rows, u8 *index, i64 length, i64 multiplier, int shift, u8 *ids, u8 *time_ends, int width, i64 count, i64 via
    )


cdef inline u8 *_buckets(bytearray index, int shift, i64 length, i64 more) except NULL:
    """An index that was full would be searched without end."""
    cdef i64 count = <i64>1 << 64 - shift if 33 <= shift <= 60 else 0
    return _at(index, 0, 4 * count if 0 <= length < count and 0 <= more < count - length else -1)

cdef inline i64 _checked(i64 length) except -1:
    if length < 0:
        raise IndexError
    return length

cdef inline i64 add_edge(
    bytearray rows, bytearray index, i64 length, i64 multiplier, int shift, i64 id_, i64 time, i64 via, i64 paths
) except -1:
    cdef u8 *buckets = _buckets(index, shift, length, 1)
    return _checked(
        _add_edge(_words_at(rows, 0, 4 * length + 4), buckets, length, multiplier, shift, id_, time, via, paths)
    )

cdef inline i64 add_edges(
    bytearray rows, bytearray index, i64 length, i64 multiplier, int shift,
    bytearray source, i64 ids_at, i64 times_at, int width, i64 count, i64 via,
) except -1:
    cdef u8 *buckets = _buckets(index, shift, length, count)
    cdef u8 *ids = _words_at(source, ids_at, count)
    cdef u8 *times = _at(source, times_at - 8, 8 + width * count if 0 <= width <= 8 else -1)
    cdef u8 *words = _words_at(rows, 0, 4 * (length + count))
    return _checked(_add_edges(words, buckets, length, multiplier, shift, ids, times + width, width, count, via))
