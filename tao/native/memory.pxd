# The only code that touches a pointer. Every function checks its range first; memory.py says what each does.
from cpython.buffer cimport PyBUF_SIMPLE, PyBuffer_Release, PyObject_GetBuffer
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from cpython.exc cimport PyErr_CheckSignals, PyErr_SetFromErrno
from cpython.long cimport PyLong_AsLongLong
from cpython.unicode cimport PyUnicode_DecodeUTF8
from libc.errno cimport EAGAIN, EINTR, errno
from libc.stdint cimport int64_t, uint32_t, uint64_t
from libc.stdlib cimport qsort
from libc.string cimport memcmp, memcpy, memmove, memset

ctypedef int64_t i64
ctypedef uint64_t u64
ctypedef unsigned char u8

cdef extern from *:
    """
    #include <sys/socket.h>
    #ifdef __linux__
    #include <sys/epoll.h>
    #include <sys/syscall.h>
    /* The C library's own are points of thread cancellation, which costs atomic writes. */
    #define tao_recv(descriptor, into, size) syscall(SYS_recvfrom, descriptor, into, (size_t)(size), 0, NULL, NULL)
    #define tao_send(descriptor, data, size) syscall(SYS_sendto, descriptor, data, (size_t)(size), 0, NULL, 0)
    static inline int tao_epoll(int descriptor, unsigned char *words, int64_t most) {
        struct epoll_event found[64];
        int count = epoll_wait(descriptor, found, most < 64 ? (int)most : 64, 0);
        for (int index = 0; index < count; index++) {
            int64_t word = (int64_t)found[index].data.fd << 32 | found[index].events;
            memcpy(words + 8 * index, &word, 8);
        }
        return count;
    }
    #else
    #define tao_recv(descriptor, into, size) recv(descriptor, into, size, 0)
    #define tao_send(descriptor, data, size) send(descriptor, data, size, 0)
    #define tao_epoll(descriptor, words, most) (errno = ENOSYS, -1)
    #endif
    """
    Py_ssize_t c_recv "tao_recv" (int descriptor, void *into, size_t size) nogil
    Py_ssize_t c_send "tao_send" (int descriptor, const void *data, size_t size)
    int c_epoll "tao_epoll" (int descriptor, u8 *words, i64 most)

# Those that every hit calls many times are in C, where their error paths are small enough to inline.
cdef extern from *:
    """
    #if PY_BIG_ENDIAN
    #define tao_big(x) (x)
    #define tao_little(x) __builtin_bswap64(x)
    #else
    #define tao_big(x) __builtin_bswap64(x)
    #define tao_little(x) (x)
    #endif
    /* Cython calls this on every error path. Marked so, those paths stop counting against inlining. */
    static void __Pyx_AddTraceback(const char *, int, int, const char *) __attribute__((cold, noinline));
    #define TAO_INLINE static inline __attribute__((always_inline))

    static __attribute__((cold, noinline, unused)) void *tao_out_of_range(void) {
        PyErr_SetNone(PyExc_IndexError);
        return NULL;
    }
    TAO_INLINE int tao_fits(PyObject *buffer, int64_t at, int64_t size) {
        uint64_t length = buffer == Py_None ? 0 : Py_SIZE(buffer);
        return __builtin_expect(length && (uint64_t)size <= length && (uint64_t)at <= length - size, 1);
    }
    TAO_INLINE unsigned char *tao_start(PyObject *buffer) {
        unsigned char *start = (unsigned char *)((PyByteArrayObject *)buffer)->ob_start;
        if (!start) __builtin_unreachable();
        return start;
    }
    TAO_INLINE unsigned char *tao_at(PyObject *buffer, int64_t at, int64_t size) {
        static unsigned char nothing[1];
        if (tao_fits(buffer, at, size)) return tao_start(buffer) + at;
        return at == 0 && size == 0 ? nothing : (unsigned char *)(tao_out_of_range(), NULL);
    }
    TAO_INLINE int tao_reserve(PyObject *buffer, int64_t size) {
        if (buffer == Py_None) return tao_out_of_range(), -1;
        if (__builtin_expect(size <= Py_SIZE(buffer), 1)) return 0;
        return PyByteArray_Resize(buffer, Py_MAX(size, 2 * Py_SIZE(buffer)));
    }
    TAO_INLINE int tao_byte(PyObject *buffer, int64_t at) {
        return tao_fits(buffer, at, 1) ? tao_start(buffer)[at] : (tao_out_of_range(), -1);
    }
    TAO_INLINE int64_t tao_load(PyObject *buffer, int64_t at, int width) {
        uint64_t bits = 0;
        if ((unsigned)width <= 8 && tao_fits(buffer, at, 8)) {
            memcpy(&bits, tao_start(buffer) + at, 8);
        } else {
            unsigned char *source = tao_at(buffer, at, width <= 8 ? width : -1), last[8] = {0};
            if (!source) return -1;
            for (int index = 0; index < width; index++) last[index & 7] = source[index];
            memcpy(&bits, last, 8);
        }
        return width ? (int64_t)tao_big(bits) >> (64 - 8 * width) : 0;
    }
    TAO_INLINE int tao_store(PyObject *buffer, int64_t at, int width, int64_t value) {
        unsigned char *target = tao_at(buffer, at, width <= 8 ? width : -1);
        uint64_t bits = tao_big((uint64_t)value << (-8 * width & 63));
        if (!target) return -1;
        if (__builtin_constant_p(width)) memcpy(target, &bits, width);
        else for (; width > 0; value >>= 8) target[--width] = (unsigned char)value;
        return 0;
    }
    TAO_INLINE int64_t tao_append(PyObject *buffer, int64_t at, int width, int64_t value) {
        uint64_t bits = tao_big((uint64_t)value << (-8 * width & 63));
        if (!tao_fits(buffer, at, 8)) {
            if (tao_reserve(buffer, at + 8) || !tao_at(buffer, at, 8)) return -1;
        }
        memcpy(tao_start(buffer) + at, &bits, 8);
        return at + width;
    }
    TAO_INLINE int tao_has_word(PyObject *buffer, int64_t index) {
        return __builtin_expect(buffer != Py_None && (uint64_t)index < (uint64_t)Py_SIZE(buffer) / 8, 1);
    }
    TAO_INLINE int64_t tao_word(PyObject *buffer, int64_t index) {
        int64_t value;
        if (!tao_has_word(buffer, index)) return tao_out_of_range(), -1;
        memcpy(&value, tao_start(buffer) + 8 * index, 8);
        return value;
    }
    TAO_INLINE int tao_set_word(PyObject *buffer, int64_t index, int64_t value) {
        if (!tao_has_word(buffer, index)) return tao_out_of_range(), -1;
        memcpy(tao_start(buffer) + 8 * index, &value, 8);
        return 0;
    }
    /* Whether any of the 16 big-endian i64s ends in these four bytes. Every processor compares 32-bit lanes. */
    TAO_INLINE int tao_may_have(const unsigned char *numbers, uint32_t ending) {
        typedef int32_t lanes __attribute__((vector_size(16)));
        lanes two, seen = {0}, wanted = {0, (int32_t)ending, 0, (int32_t)ending};
        _Pragma("GCC unroll 8") for (int pair = 0; pair < 8; pair++) {
            memcpy(&two, numbers + 16 * pair, 16);
            seen |= two == wanted;
        }
        return seen[1] | seen[3];
    }
    """
    u64 big_endian "tao_big" (u64 value)
    u64 little_endian "tao_little" (u64 value)
    int leading_zeros "__builtin_clzll" (u64 value)
    u8 *_at "tao_at" (bytearray buffer, i64 at, i64 size) except NULL
    bint _may_have "tao_may_have" (const u8 *numbers, uint32_t ending)
    int reserve "tao_reserve" (bytearray buffer, i64 size) except -1
    int byte "tao_byte" (bytearray buffer, i64 at) except -1
    i64 load "tao_load" (bytearray buffer, i64 at, int width) except? -1
    int store "tao_store" (bytearray buffer, i64 at, int width, i64 value) except -1
    i64 append "tao_append" (bytearray buffer, i64 at, int width, i64 value) except -1
    i64 word "tao_word" (bytearray buffer, i64 index) except? -1
    int set_word "tao_set_word" (bytearray buffer, i64 index, i64 value) except -1


cdef inline bint compiled() noexcept:
    return True

cdef inline u8 *_words_at(bytearray buffer, i64 at, i64 count) except NULL:
    return _at(buffer, at, count * 8 if <u64>count >> 56 == 0 else -1)

cdef inline int _compare_words(const void *one, const void *other) noexcept nogil:
    return ((<i64 *>one)[0] > (<i64 *>other)[0]) - ((<i64 *>one)[0] < (<i64 *>other)[0])

cdef extern from *:
    void __builtin_prefetch(const void *address)

cdef inline int prefetch(bytearray buffer, i64 at) except -1:
    __builtin_prefetch(_at(buffer, at, 1))
    return 0

cdef inline int sort_words(bytearray buffer, i64 count) except -1:
    qsort(_words_at(buffer, 0, count), count, 8, _compare_words)
    return 0

cdef inline int copy(bytearray target, i64 at, bytearray source, i64 start, i64 size) except -1:
    memmove(_at(target, at, size), _at(source, start, size), size)
    return 0

cdef inline int copy_bytes(bytearray target, i64 at, bytes source) except -1:
    cdef i64 size = len(source)
    memcpy(_at(target, at, size), PyBytes_AS_STRING(source), size)
    return 0

cdef inline bytes to_bytes(bytearray buffer, i64 at, i64 size):
    return PyBytes_FromStringAndSize(<char *>_at(buffer, at, size), size)

cdef inline str to_text(bytearray buffer, i64 at, i64 size):
    return PyUnicode_DecodeUTF8(<char *>_at(buffer, at, size), size, NULL)

cdef inline bint is_ascii(bytearray buffer, i64 at, i64 size) except -1:
    cdef const u8 *source = _at(buffer, at, size)
    cdef u8 seen = 0
    cdef i64 index
    for index in range(size):
        seen |= source[index]
    return seen < 0x80

cdef inline bint matches(bytearray buffer, i64 at, bytes wanted) except -1:
    cdef i64 size = len(wanted)
    cdef const u8 *found = _at(buffer, at, size)
    cdef const u8 *start = <u8 *>PyBytes_AS_STRING(wanted)
    return size == 0 or (found[0] == start[0] and memcmp(found, start, size) == 0)

cdef inline i64 load_from_bytes(bytes data, i64 at, int width) except? -1:
    cdef const u8 *source = <u8 *>PyBytes_AS_STRING(data)
    cdef u64 bits = 0
    if at < 0 or not 0 <= width <= 8 or width > len(data) - at:
        raise IndexError
    memcpy(&bits, source + at, width)
    return <i64>big_endian(bits) >> (64 - 8 * width) if width else 0

cdef inline i64 find(bytearray buffer, i64 at, i64 count, i64 value) except -2:
    cdef const u8 *source = _words_at(buffer, at, count)
    cdef u64 found = 0, wanted = big_endian(<u64>value)
    cdef uint32_t ending = 0
    cdef i64 index, start = 0
    memcpy(&ending, <u8 *>&wanted + 4, 4)
    while start < count:
        if count - start < 16 or _may_have(source + 8 * start, ending):
            for index in range(start, min(count, start + 16)):
                memcpy(&found, source + 8 * index, 8)
                if found == wanted:
                    return index
        start += 16
    return -1

cdef inline u8 _hash_byte(u64 bits) noexcept:
    return bits * 0x9E3779B97F4A7C15ULL >> 56

cdef inline i64 find_any(bytearray buffer, i64 at, i64 count, bytearray words, i64 wanted) except -2:
    cdef const u8 *source = _words_at(buffer, at, count)
    cdef u8[256] may_match
    cdef u64 found = 0
    cdef i64 index, number
    _words_at(words, 0, wanted)
    if wanted == 1:
        return find(buffer, at, count, word(words, 0))
    memset(may_match, 0, 256)
    for number in range(wanted):
        may_match[_hash_byte(big_endian(word(words, number)))] = 1
    for index in range(count):
        memcpy(&found, source + 8 * index, 8)
        if may_match[_hash_byte(found)]:
            for number in range(wanted):
                if word(words, number) == <i64>big_endian(found):
                    return index
    return -1

cdef inline int gather(bytearray words, i64 count, bytearray source, i64 start) except -1:
    cdef u8 *indexes = _words_at(words, 0, 2 * count if <u64>count >> 56 == 0 else -1)
    cdef i64 position, index = 0
    for position in range(count):
        memcpy(&index, indexes + 8 * position, 8)
        memmove(indexes + 8 * (count + position), _at(source, start + 8 * index if <u64>index >> 56 == 0 else -1, 8), 8)
    return 0

cdef inline i64 load_zigzag(bytearray buffer, i64 at, int size) except? -1:
    cdef const u8 *source = _at(buffer, at, size if size <= 10 else -1)
    cdef u64 bits = 0
    cdef int index
    for index in range(size):
        bits |= <u64>(source[index] & 0x7F) << 7 * index
    return <i64>(bits >> 1 ^ (0 - (bits & 1)))

cdef inline int _put_zigzag(u8 *target, i64 value) noexcept:
    # Spreads the low 56 bits over eight bytes at once. It may write ten bytes, whatever it returns.
    cdef u64 bits = <u64>value << 1 ^ <u64>(value >> 63)
    cdef unsigned int size = 9 + (bits >> 63)
    cdef u64 more = 0x8080808080808080ULL
    if not bits >> 56:
        size = <unsigned int>(70 - leading_zeros(bits | 1)) * 37 >> 8  # Divides by 7.
        more = 0x0080808080808080ULL >> 8 * (8 - size)
    cdef u64 low = (bits & 0x00FFFFFFF0000000ULL) << 4 | bits & 0x0FFFFFFFULL
    low = (low & 0x0FFFC0000FFFC000ULL) << 2 | low & 0x00003FFF00003FFFULL
    low = (low & 0x3F803F803F803F80ULL) << 1 | low & 0x007F007F007F007FULL
    low = little_endian(low | more)
    memcpy(target, &low, 8)
    target[8] = <u8>(bits >> 56)
    target[9] = 1
    return size

cdef inline i64 store_zigzag(bytearray buffer, i64 at, i64 value) except -1:
    return at + _put_zigzag(_at(buffer, at, 10), value)

cdef inline i64 copy_as_zigzags(bytearray target, i64 at, bytearray source, i64 start, i64 count) except -1:
    cdef const u8 *numbers = _words_at(source, start, count)
    cdef u8 *out = _at(target, at, 10 * count)
    cdef i64 index, size = 0
    cdef u64 bits = 0
    for index in range(count):
        memcpy(&bits, numbers + 8 * index, 8)
        size += _put_zigzag(out + size, <i64>big_endian(bits))
    return at + size

cdef inline i64 swap_bytes(i64 value) noexcept:
    return <i64>big_endian(little_endian(<u64>value))

cdef inline i64 multiply(i64 one, i64 other) noexcept:
    return <i64>(<u64>one * <u64>other)

cdef inline i64 to_i64(object value) except? -1:
    return PyLong_AsLongLong(value)

cdef inline i64 double_to_bits(double value) noexcept:
    cdef i64 bits = 0
    memcpy(&bits, &value, 8)
    return bits

cdef inline double bits_to_double(i64 bits) noexcept:
    cdef double value = 0
    memcpy(&value, &bits, 8)
    return value

cdef inline i64 _transferred(i64 size) except -2:
    if size < 0 and errno != EAGAIN and errno != EINTR:
        PyErr_SetFromErrno(OSError)
    return size

cdef inline i64 receive(int descriptor, bytearray buffer, i64 at, i64 size) except -2:
    return _transferred(c_recv(descriptor, _at(buffer, at, size), size))

cdef inline i64 send(int descriptor, bytearray buffer, i64 at, i64 size) except -2:
    return _transferred(c_send(descriptor, _at(buffer, at, size), size))

cdef inline i64 poll(int descriptor, bytearray words, i64 most) except -2:
    return max(0, _transferred(c_epoll(descriptor, _words_at(words, 0, most), most)))

cdef inline i64 receive_blocking(int descriptor, bytearray buffer, i64 at, i64 size) except -2:
    cdef u8 *target = _at(buffer, at, size)
    cdef Py_buffer pinned
    PyObject_GetBuffer(buffer, &pinned, PyBUF_SIMPLE)  # So that no other thread can resize it.
    with nogil:
        size = c_recv(descriptor, target, size)
    PyBuffer_Release(&pinned)
    if _transferred(size) < 0:
        PyErr_CheckSignals()
    return size
