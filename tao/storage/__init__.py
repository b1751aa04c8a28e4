"""All SQL on the graph's tables, for MySQL, MariaDB and SQLite."""
