"""Marks that narrow the kinds of database on which a test runs."""

import pytest

sqlite_only = pytest.mark.parametrize("db_url", ["sqlite"], indirect=True)
slow_on_mysql = pytest.mark.parametrize(
    "db_url", ["sqlite", pytest.param("mysql", marks=[pytest.mark.mysql, pytest.mark.slow])], indirect=True
)
