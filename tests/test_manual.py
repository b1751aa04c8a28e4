"""What the page on settings says can be checked against the code."""

import re
import tomllib

from tao.settings import InternalSettings, Settings
from tests.support import ROOT


def example(page, language):
    return re.search(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)[1]


def test_every_setting_is_listed_with_its_default():
    rows = re.findall(
        r"^\| `(\w+)` \| `?(.*?)`? \|", (ROOT / "docs" / "settings.md").read_text(), re.MULTILINE
    )
    assert sorted(name for name, _ in rows) == sorted(
        Settings.model_fields.keys() - InternalSettings.model_fields.keys()
    )
    listed = Settings(**{name: None if default == "none" else default for name, default in rows})
    assert listed.model_dump() == Settings().model_dump()
    assert Settings(**tomllib.loads(example("settings.md", "toml"))).cache_size == 4 << 30
