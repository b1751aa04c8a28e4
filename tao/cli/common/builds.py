"""Which of the two builds is running, and the words for it."""

from importlib.machinery import EXTENSION_SUFFIXES

from tao.wire.codec import reader

NOT_COMPILED = (
    "not compiled: this build is the slow one. For the fast one, install a C compiler and Python's headers,"
    " then run make again, or reinstall tao with pip's --force-reinstall and --no-cache-dir"
)


def is_compiled() -> bool:
    """One module speaks for all, since compiled modules load only beside each other."""
    return reader.__file__.endswith(tuple(EXTENSION_SUFFIXES))


def describe_build() -> str:
    return "compiled" if is_compiled() else NOT_COMPILED
