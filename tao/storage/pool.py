"""A cluster's databases by name, each opened once."""

from tao.catalog.view import Layout
from tao.errors import SetupError
from tao.storage.database import Database


class Databases:
    def __init__(self, catalog: Database) -> None:
        self.catalog = catalog
        self._others: dict[tuple[str, str], Database] = {}

    def get(self, name: str, url: str | None) -> Database:
        if url is None:
            return self.catalog
        if (name, url) not in self._others:
            self._others[name, url] = Database(name, url)
        return self._others[name, url]

    def named(self, name: str, layout: Layout) -> Database:
        if name not in layout.database_urls:
            raise SetupError(f"there is no database {name!r}")
        return self.get(name, layout.database_urls[name])

    @property
    def statements(self) -> int:
        return self.catalog.statements + sum(database.statements for database in self._others.values())

    def close(self) -> None:
        for database in (self.catalog, *self._others.values()):
            database.close()
