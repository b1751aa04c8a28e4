"""What the catalog holds of an enabled plugin, and how a node's statistics speak of it."""

from collections.abc import Iterable

import msgspec

from tao.messages.public import NodeStats
from tao.model.errors import SetupError
from tao.plugins.loading import PluginScope

FAILURES_COUNTER = "plugin_failures"
STILL_LOADING = "is still loading"


class PluginRecord(msgspec.Struct, frozen=True):
    settings: dict[str, str] = {}
    required: bool = False  # A call is not run unless `before_call` has passed it.
    timeout_s: float = 0.5
    # As found when it was enabled, so that a node that cannot load it knows which calls that concerns.
    scope: PluginScope = PluginScope()

    def encode(self) -> str:
        return msgspec.json.encode(self, order="deterministic").decode()

    @classmethod
    def decode(cls, name: str, text: str) -> "PluginRecord":
        try:
            return msgspec.json.decode(text, type=cls)
        except msgspec.DecodeError as error:
            raise SetupError(
                f"plugin {name} has a damaged row in the catalog ({error}): enable it again, or disable it"
            ) from None


def ignored_plugins(stats: NodeStats, enabled: Iterable[str]) -> list[str]:
    """The warnings that a node cannot give of itself, since it is of a release that knows no plugins."""
    if FAILURES_COUNTER in stats.counters:
        return []
    return [f"plugin {name} does not run there, since its release has no plugins" for name in enabled]
