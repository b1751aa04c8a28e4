"""The account that docs/operations.md tells an operator to make."""

import re

from tests.support.processes import ROOT

PASSWORD = "secret"


def page(name):
    return (ROOT / "docs" / name).read_text()


def examples(name, language, heading=None):
    """The code blocks of a page, or of one of its sections."""
    text = page(name)
    if heading:
        text = re.search(rf"^#+ {heading}\n(.*?)(?=^#+ |\Z)", text, re.DOTALL | re.MULTILINE)[1]
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def run_sql(server, script):
    for statement in filter(str.strip, script.split(";")):
        server.execute(statement)


def create_account(server):
    """Gives its URL of the database `tao`, which does not exist yet."""
    run_sql(server, examples("operations.md", "sql", "The account")[0])
    return f"mysql://tao:{PASSWORD}@127.0.0.1:{server.port}/tao"
