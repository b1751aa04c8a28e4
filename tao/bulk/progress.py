"""How bulk work reports its progress, without knowing where that is shown."""

from collections.abc import Callable
from contextlib import AbstractContextManager

# Takes a label, a unit, the total if it is known, and a function that says how much is done.
ShowProgress = Callable[[str, str, int | None, Callable[[], int]], AbstractContextManager[None]]
