# It checks its range first; heaps.py says what it does.
from tao.native.memory cimport _words_at, i64, u8

cdef extern from *:
    """
    typedef struct { int64_t key, tie, value; } __attribute__((packed, may_alias)) tao_heap_item;

    /* It has no branch, since a processor cannot predict which child is the lesser. */
    TAO_INLINE int tao_precedes(const tao_heap_item *one, const tao_heap_item *other) {
        return (one->key < other->key) | ((one->key == other->key) & (one->tie < other->tie));
    }
    TAO_INLINE void tao_sink(unsigned char *words, int64_t length, int64_t place, int64_t key, int64_t tie, int64_t value) {
        tao_heap_item *items = (tao_heap_item *)words, item = {key, tie, value};
        for (int64_t child = 2 * place + 1; child < length; child = 2 * place + 1) {
            if (child + 1 < length) child += tao_precedes(items + child + 1, items + child);
            if (!tao_precedes(items + child, &item)) break;
            items[place] = items[child];
            place = child;
        }
        items[place] = item;
    }
    """
    void _sink "tao_sink" (u8 *words, i64 length, i64 place, i64 key, i64 tie, i64 value)


cdef inline int sink(bytearray items, i64 length, i64 place, i64 key, i64 tie, i64 value) except -1:
    _sink(_words_at(items, 0, 3 * length if 0 <= place < length < <i64>1 << 40 else -1), length, place, key, tie, value)
    return 0
