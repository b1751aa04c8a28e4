from tao.wire.channel cimport Channel


cdef class PeerLink:
    cdef public object address, _watcher, _tls, _resolver, _max_message, _clock, _opening, _tasks
    cdef public Channel _channel
    cdef public double _heard_at
    cdef public bint is_unreachable, _closed
