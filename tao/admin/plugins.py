"""Enabling and disabling plugins, and asking nodes how they fare with them."""

from collections.abc import Mapping
from ssl import SSLContext

from sqlalchemy import Connection, delete

from tao.admin.nodes import poll_nodes
from tao.catalog.changes import commit_change, lock_layout
from tao.catalog.setup import check_name
from tao.catalog.view import ClusterView
from tao.messages.public import NodeStats
from tao.model.errors import SetupError, TaoError
from tao.plugins.loading import installed_plugins, load_plugin
from tao.plugins.records import STILL_LOADING, PluginRecord, ignored_plugins
from tao.storage.connections.database import Database
from tao.storage.statements import sql, tables

_MAX_ROW_BYTES = 60_000  # Within a TEXT column.
_MIN_TIMEOUT_S, _MAX_TIMEOUT_S = 0.01, 60


def enable_plugin(
    catalog: Database, name: str, settings: Mapping[str, str], *, required: bool, timeout_s: float
) -> PluginRecord:
    """The plugin checks its settings here first. They replace any that it had. Safe to repeat."""
    check_name("plugin", name)
    if not _MIN_TIMEOUT_S <= timeout_s <= _MAX_TIMEOUT_S:
        raise SetupError(f"--timeout must be from {_MIN_TIMEOUT_S} to {_MAX_TIMEOUT_S} seconds")
    _, scope = load_plugin(name, settings)
    if required and "before_call" not in scope.hooks:
        raise SetupError(f"plugin {name} has no before_call, so --required would mean nothing")
    record = PluginRecord(dict(settings), required, timeout_s, scope)
    if len((row := record.encode()).encode()) > _MAX_ROW_BYTES:
        raise SetupError(f"the settings of plugin {name} are over {_MAX_ROW_BYTES} bytes")

    def enable(connection: Connection) -> None:
        lock_layout(connection)
        sql.upsert(connection, tables.plugin, [(name, row)])

    commit_change(catalog, enable)
    return record


def disable_plugin(catalog: Database, name: str) -> None:
    """Runs none of the plugin's code, and does not need it installed. Safe to repeat."""
    known = set(installed_plugins())

    def disable(connection: Connection) -> None:
        known.update(lock_layout(connection).plugins)  # A second attempt may find the row gone.
        if name not in known:
            raise SetupError(f"there is no plugin {name!r}: see `tao plugin list`")
        connection.execute(delete(tables.plugin).where(tables.plugin.c.name == name))

    commit_change(catalog, disable)


async def plugin_trouble(view: ClusterView, tls: SSLContext | None, name: str, wait_s: float) -> list[str]:
    """What the live nodes say is wrong with the plugin, once they have loaded it or `wait_s` is over."""

    def warnings_in(stats: NodeStats) -> list[str]:
        return [text for text in stats.warnings or () if text.startswith(f"plugin {name} ")]

    def has_loaded(stats: NodeStats) -> bool:
        return not any(STILL_LOADING in text for text in warnings_in(stats))

    def trouble_in(answer: NodeStats | TaoError) -> list[str]:
        if isinstance(answer, TaoError):
            return [f"it cannot be asked about plugin {name}: {answer.message}"]
        return ignored_plugins(answer, [name]) + warnings_in(answer)

    answers = await poll_nodes(view, tls, has_loaded, wait_s)
    return [f"node {address}: {text}" for address, answer in answers.items() for text in trouble_in(answer)]
