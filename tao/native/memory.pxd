# The only code that touches a pointer. Every function checks its range first; memory.py says what each does.
from cpython.buffer cimport PyBUF_SIMPLE, PyBuffer_Release, PyObject_GetBuffer
from cpython.bytearray cimport PyByteArray_AS_STRING, PyByteArray_GET_SIZE, PyByteArray_Resize
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from cpython.exc cimport PyErr_CheckSignals, PyErr_SetFromErrno
from cpython.long cimport PyLong_AsLongLong
from cpython.unicode cimport PyUnicode_DecodeUTF8
from libc.errno cimport EAGAIN, EINTR, errno
from libc.stdint cimport int64_t, uint64_t
from libc.stdlib cimport qsort
from libc.string cimport memcmp, memcpy, memmove

ctypedef int64_t i64
ctypedef uint64_t u64
ctypedef unsigned char u8

cdef extern from "<sys/socket.h>":
    Py_ssize_t c_recv "recv" (int descriptor, void *into, size_t size, int flags) nogil
    Py_ssize_t c_send "send" (int descriptor, const void *data, size_t size, int flags)

cdef extern from *:
    """
    #if PY_BIG_ENDIAN
    #define tao_big(x) (x)
    #define tao_little(x) __builtin_bswap64(x)
    #else
    #define tao_big(x) __builtin_bswap64(x)
    #define tao_little(x) (x)
    #endif
    """
    u64 big_endian "tao_big" (u64 value)
    u64 little_endian "tao_little" (u64 value)
    int leading_zeros "__builtin_clzll" (u64 value)
    bint unlikely(bint condition)


cdef inline bint compiled() noexcept:
    return True

cdef inline bint _fits(bytearray buffer, i64 at, i64 size) noexcept:
    return buffer is not None and at >= 0 and size >= 0 and size <= PyByteArray_GET_SIZE(buffer) - at

cdef inline u8 *_at(bytearray buffer, i64 at, i64 size) except NULL:
    if unlikely(not _fits(buffer, at, size)):
        raise IndexError
    return <u8 *>PyByteArray_AS_STRING(buffer) + at

cdef inline u8 *_words_at(bytearray buffer, i64 at, i64 count) except NULL:
    return _at(buffer, at, count * 8 if <u64>count >> 56 == 0 else -1)

cdef inline u8 *_word_at(bytearray buffer, i64 index) except NULL:
    return _at(buffer, index * 8 if <u64>index >> 56 == 0 else -1, 8)

cdef inline int reserve(bytearray buffer, i64 size) except -1:
    if unlikely(size > len(buffer)):
        PyByteArray_Resize(buffer, max(size, 2 * len(buffer)))
    return 0

cdef inline int byte(bytearray buffer, i64 at) except -1:
    return _at(buffer, at, 1)[0]

cdef inline i64 load(bytearray buffer, i64 at, int width) except? -1:
    cdef const u8 *source = _at(buffer, at, width if width <= 8 else -1)
    cdef u64 bits = 0
    if width == 0:
        return 0
    if _fits(buffer, at, 8):
        memcpy(&bits, source, 8)
    else:
        memcpy(&bits, source, width)
    return <i64>big_endian(bits) >> (64 - 8 * width)

cdef inline int store(bytearray buffer, i64 at, int width, i64 value) except -1:
    cdef u8 *target = _at(buffer, at, width if width <= 8 else -1)
    cdef u64 bits
    if width:
        bits = big_endian(<u64>value << (64 - 8 * width))
        memcpy(target, &bits, width)
    return 0

cdef inline i64 word(bytearray buffer, i64 index) except? -1:
    cdef i64 value = 0
    memcpy(&value, _word_at(buffer, index), 8)
    return value

cdef inline int set_word(bytearray buffer, i64 index, i64 value) except -1:
    memcpy(_word_at(buffer, index), &value, 8)
    return 0

cdef inline int _compare_words(const void *one, const void *other) noexcept nogil:
    return ((<i64 *>one)[0] > (<i64 *>other)[0]) - ((<i64 *>one)[0] < (<i64 *>other)[0])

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
    return memcmp(_at(buffer, at, size), PyBytes_AS_STRING(wanted), size) == 0

cdef inline i64 find(bytearray buffer, i64 at, i64 count, i64 value) except -2:
    cdef const u8 *source = _words_at(buffer, at, count)
    cdef u64 wanted = big_endian(<u64>value)
    cdef u64 found = 0
    cdef i64 index
    for index in range(count):
        memcpy(&found, source + 8 * index, 8)
        if found == wanted:
            return index
    return -1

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
    cdef int size = (70 - leading_zeros(bits | 1)) // 7
    cdef u64 low = (bits & 0x00FFFFFFF0000000ULL) << 4 | bits & 0x0FFFFFFFULL
    low = (low & 0x0FFFC0000FFFC000ULL) << 2 | low & 0x00003FFF00003FFFULL
    low = (low & 0x3F803F803F803F80ULL) << 1 | low & 0x007F007F007F007FULL
    low = little_endian(low | 0x8080808080808080ULL)
    memcpy(target, &low, 8)
    target[8] = <u8>(bits >> 56)
    target[9] = 1
    target[size - 1] &= 0x7F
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
    return _transferred(c_recv(descriptor, _at(buffer, at, size), size, 0))

cdef inline i64 send(int descriptor, bytearray buffer, i64 at, i64 size) except -2:
    return _transferred(c_send(descriptor, _at(buffer, at, size), size, 0))

cdef inline i64 receive_blocking(int descriptor, bytearray buffer, i64 at, i64 size) except -2:
    cdef u8 *target = _at(buffer, at, size)
    cdef Py_buffer pinned
    PyObject_GetBuffer(buffer, &pinned, PyBUF_SIMPLE)  # So that no other thread can resize it.
    with nogil:
        size = c_recv(descriptor, target, size, 0)
    PyBuffer_Release(&pinned)
    if _transferred(size) < 0:
        PyErr_CheckSignals()
    return size
