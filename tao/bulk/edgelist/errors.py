"""Why a file was refused."""

from tao.model.errors import SetupError

_SHOWN_CHARS = 40


class Refused(SetupError):
    """Something in the input is damaged or ambiguous. `line` counts from 1, and is 0 until known."""

    def __init__(self, reason: str, line: int = 0) -> None:
        super().__init__(f"line {line}: {reason}" if line else reason)
        self.reason = reason
        self.line = line

    def at(self, line: int) -> "Refused":
        return self if self.line else Refused(self.reason, line)


class EmptyInput(Refused):
    """A fault in a lone file, but usual among the parts that a batch job writes."""


def shown(text: str) -> str:
    """A piece of the input, short and harmless enough to put in a message."""
    text = text.strip()
    if len(text) > _SHOWN_CHARS:
        text = text[:_SHOWN_CHARS] + "..."
    return repr(text).replace("\\udc", "\\x")  # A byte that could not be decoded.
