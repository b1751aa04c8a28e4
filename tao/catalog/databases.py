"""A cluster's databases by name, each opened once."""

import logging

from tao.catalog.view import Layout
from tao.model.errors import SetupError
from tao.storage.connections.database import Database
from tao.storage.connections.urls import parse_url

log = logging.getLogger(__name__)


class Databases:
    def __init__(self, catalog: Database) -> None:
        self.catalog = catalog
        self._others: dict[str, Database] = {}

    def named(self, name: str, layout: Layout) -> Database:
        if name not in layout.database_urls:
            raise SetupError(f"there is no database {name!r}")
        if (url := layout.database_urls[name]) is None:
            return self.catalog
        if name not in self._others:
            self._others[name] = Database(name, url)
            self._others[name].follows_promotion = self.catalog.follows_promotion
            self._others[name].hides_account = self.catalog.hides_account
            self._others[name].cluster_id = layout.cluster_id
        return self._others[name]

    def follow(self, layout: Layout) -> None:
        """Closes the databases that were removed, and repoints those whose URL has changed."""
        for name, database in self._others.items():
            try:
                if (url := layout.database_urls.get(name)) is None:
                    database.close()
                elif parse_url(url) != database.url:
                    database.repoint(parse_url(url))
            except SetupError as error:
                log.error("cannot use database %s: %s", name, error)

    @property
    def opened(self) -> list[Database]:
        return [self.catalog, *self._others.values()]

    @property
    def statements(self) -> int:
        return sum(database.statements for database in self.opened)

    def close(self) -> None:
        for database in self.opened:
            database.close()
