"""memory.pxd's C and memory.py's Python do the same, and refuse the same ranges."""

import importlib.util
import select
import socket
from array import array
from random import Random

import pytest

from tao.native import memory
from tests.native.scenarios.values import integer, real
from tests.native.trees import make_tree, needs_compiler, run_in

pytestmark = needs_compiler


def buffer(rng):
    alphabet = rng.choice([b"\0\1", b"abc", range(256)])
    return bytearray(rng.choices(alphabet, k=rng.choice([0, 1, 8, 9, 10, 24, 40, 40])))


def place(rng):
    """An offset, a size or a count. Large ones wrap when C adds them, or multiplies them by 8 or 10."""
    if rng.random() < 0.8:
        return rng.choice([0, 0, 1, 2, 3, 8, rng.randint(-1, 41)])
    return rng.choice([integer(rng), 2**61, 2**61 + 1, 2**64 // 10 + 1])


def short_place(rng):
    return rng.randint(-1, 50)


def indexes(rng):
    return bytearray(array("q", [place(rng) for _ in range(rng.choice([0, 2, 6]))]))


def width(rng):
    return rng.randint(0, 8)


def varint_size(rng):
    return rng.randint(1, 10)


def short_bytes(rng):
    return bytes(buffer(rng)[: rng.choice([0, 1, 2, 9])])


def needle(rng):
    return rng.choice([0, 1, 256, 1 << 56, int.from_bytes(rng.choices(b"\0\1", k=8)), integer(rng)])


def anything(rng):
    return rng.choice([integer(rng), 2**63, -(2**63) - 1, True, 1.0, "1", None])


SIGNATURES = {
    "byte": [buffer, place],
    "load": [buffer, place, width],
    "load_from_bytes": [short_bytes, place, width],
    "store": [buffer, place, width, integer],
    "append": [buffer, short_place, width, integer],
    "word": [buffer, place],
    "set_word": [buffer, place, integer],
    "prefetch": [buffer, place],
    "sort_words": [buffer, place],
    "copy": [buffer, place, buffer, place, place],
    "copy_bytes": [buffer, place, short_bytes],
    "to_bytes": [buffer, place, place],
    "to_text": [buffer, place, place],
    "is_ascii": [buffer, place, place],
    "matches": [buffer, place, short_bytes],
    "find": [buffer, place, place, needle],
    "find_any": [buffer, place, place, buffer, place],
    "gather": [indexes, place, buffer, place],
    "load_zigzag": [buffer, place, varint_size],
    "store_zigzag": [buffer, place, integer],
    "copy_as_zigzags": [buffer, place, buffer, place, place],
    "swap_bytes": [integer],
    "multiply": [integer, integer],
    "to_i64": [anything],
    "double_to_bits": [real],
    "bits_to_double": [integer],
}
RECEIVERS = ["receive", "receive_blocking"]
ARITIES = {name: len(makers) for name, makers in SIGNATURES.items()} | {
    **dict.fromkeys([*RECEIVERS, "send"], 4),
    "poll": 3,
    "reserve": 2,
    "compiled": 0,
}
# Compiled, these return the 0 that says that they did not raise.
NO_RESULT = {"prefetch", "store", "set_word", "sort_words", "copy", "copy_bytes", "gather"}
# These may write anything in the room after the end that they return.
VARINT_WRITERS = {"store_zigzag", "copy_as_zigzags"}


@pytest.fixture(scope="module")
def in_c(tmp_path_factory):
    """The functions are inline, so this compiles a module that calls each, with the usual flags."""
    source = "from tao.native import memory\n"
    for name, arity in ARITIES.items():
        parameters = ", ".join("abcde"[:arity])
        source += f"def {name}({parameters}): return memory.{name}({parameters})\n"
    files = {"tao/probe.py": source, "tao/probe.pxd": "from tao.native cimport memory\n"}
    tree = make_tree(tmp_path_factory.mktemp("probe"), files)
    done = run_in(tree, "compile.py", CFLAGS=None)
    assert done.returncode == 0, done.stderr
    [extension] = tree.glob("tao/probe.*.so")
    spec = importlib.util.spec_from_file_location("tao.probe", extension)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    assert module.compiled() and not memory.compiled()
    return module


@pytest.fixture(params=["c", "python"])
def either(request, in_c):
    return in_c if request.param == "c" else memory


def outcome(module, name, seed):
    rng = Random(seed)
    arguments = [make(rng) for make in SIGNATURES[name]]
    if name == "copy" and rng.random() < 0.5:
        arguments[2] = arguments[0]  # The ranges may overlap.
    try:
        result = getattr(module, name)(*arguments)
    except (IndexError, UnicodeDecodeError, TypeError, OverflowError) as error:
        # Two of them may have begun to write.
        return "raised", type(error), repr(arguments[name in ("append", "gather") :])
    if name == "append":
        assert len(arguments[0]) >= result
        arguments[0] = arguments[0][arguments[1] : result]
    if name in VARINT_WRITERS:
        room = 10 if name == "store_zigzag" else 10 * arguments[4]
        del arguments[0][result : arguments[1] + room]
    return "returned", None if name in NO_RESULT else repr(result), repr(arguments)


def test_every_function_is_tested():
    functions = [
        value for value in vars(memory).values() if getattr(value, "__module__", "") == memory.__name__
    ]
    assert {function.__name__ for function in functions} - {"_end"} == set(ARITIES)


@pytest.mark.parametrize("name", SIGNATURES)
def test_both_give_the_same_result_and_leave_the_same_bytes(in_c, name):
    outcomes = [outcome(in_c, name, seed) for seed in range(2000)]
    for seed, compiled in enumerate(outcomes):
        assert compiled == outcome(memory, name, seed), f"seed {seed}"
    assert sum(each[0] == "returned" for each in outcomes) > 100


def test_find_gives_the_first_place_in_a_long_column(either):
    # Each shares its low or its high half with many others.
    numbers = [(index % 7 - 3 << 32) + index % 10 for index in range(100)]
    column = bytearray(b"." + b"".join(number.to_bytes(8, signed=True) for number in numbers))
    for count in range(len(numbers) + 1):
        expected = [numbers.index(number) if number in numbers[:count] else -1 for number in numbers]
        assert [either.find(column, 1, count, number) for number in numbers] == expected


@pytest.mark.parametrize(("size", "length"), [(-(2**63), 3), (3, 3), (4, 6), (100, 100)])
def test_reserve_keeps_the_bytes_and_at_least_doubles(either, size, length):
    grown = bytearray(b"abc")
    either.reserve(grown, size)
    assert (grown[:3], len(grown)) == (b"abc", length)


@pytest.mark.parametrize("name", RECEIVERS)
def test_sockets_move_only_the_range_that_is_named(either, name):
    receive, room, (near, far) = getattr(either, name), bytearray(b"......"), socket.socketpair()
    with near, far:
        far.setblocking(False)
        assert receive(far.fileno(), room, 0, 6) == -1
        assert either.send(near.fileno(), bytearray(b"abcdef"), 1, 4) == 4
        for move in (receive, either.send):
            with pytest.raises(IndexError):
                move(far.fileno(), room, 4, 3)
        assert (receive(far.fileno(), room, 2, 3), room) == (3, b"..bcd.")
        near.close()
        assert [receive(far.fileno(), room, 0, 6) for _ in range(2)] == [1, 0]
        with pytest.raises(BrokenPipeError):
            either.send(far.fileno(), room, 0, 1)


@pytest.mark.skipif(not hasattr(select, "epoll"), reason="needs epoll")
def test_poll_lists_what_is_ready_and_keeps_within_its_buffer(either):
    one, other = socket.socketpair()
    with one, other, select.epoll() as watched:
        watched.register(one, select.EPOLLIN)
        words = bytearray(16)
        assert either.poll(watched.fileno(), words, 2) == 0
        other.send(b"x")
        assert either.poll(watched.fileno(), words, 2) == 1
        assert array("q", words).tolist() == [one.fileno() << 32 | select.EPOLLIN, 0]
        with pytest.raises(IndexError):
            either.poll(watched.fileno(), words, 3)
