"""What the pages on settings and operations say can be checked against the code."""

import re
import tomllib

from tao import Client
from tao.catalog.setup import init_cluster, open_catalog
from tao.settings import Settings
from tests.support import ROOT


def example(page, language):
    return re.search(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)[1]


def test_every_setting_is_listed_with_its_default():
    rows = re.findall(
        r"^\| `(\w+)` \| `?(.*?)`? \|", (ROOT / "docs" / "settings.md").read_text(), re.MULTILINE
    )
    assert sorted(name for name, _ in rows) == sorted(Settings.model_fields)
    listed = Settings(**{name: None if default == "none" else default for name, default in rows})
    assert listed.model_dump() == Settings().model_dump()
    assert Settings(**tomllib.loads(example("settings.md", "toml"))).cache_size == 4 << 30


def test_the_query_for_sql_readers_lists_what_tao_does(mysql_url, start_node):
    init_cluster(mysql_url)
    with Client(start_node(mysql_url).address) as client, open_catalog(mysql_url) as database:
        for from_id in (42, 0, -1, 2**63 - 1, -(2**63)):
            for to_id in (3, 1, 2):
                client.add_assoc(1, from_id, to_id)
            query = re.sub(r"\b42\b", str(from_id), example("operations.md", "sql"))
            rows = database.read(lambda link, query=query: link.exec_driver_sql(query).scalars().all())
            assert rows == client.list_assoc(1, from_id, 0, 10) == [2, 1, 3]
