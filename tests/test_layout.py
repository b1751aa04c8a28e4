"""The layout's rules that the import check cannot hold."""

import ast
import re
from collections import Counter

from tests.support import ROOT

PACKAGES = ("tao", "follower", "leader")
MAX_FILES = 16


def sources(*tops):
    return [path for top in tops for path in (ROOT / top).rglob("*") if path.suffix in (".py", ".pxd", ".c")]


def test_no_folder_is_crowded():
    sizes = Counter(path.parent for path in sources(*PACKAGES, "tests", "benchmarks"))
    assert {folder: size for folder, size in sizes.items() if size > MAX_FILES} == {}


def test_no_name_is_that_of_two_public_classes():
    trees = [ast.parse(path.read_text()) for path in sources(*PACKAGES) if path.suffix == ".py"]
    names = Counter(node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    # TaoError is both the exception and its form in the IDL.
    assert {name for name, count in names.items() if count > 1 and name[0] != "_"} == {"TaoError"}


def test_the_docs_name_only_paths_that_exist():
    for page in (ROOT / "CONTRIBUTING.md", *(ROOT / "docs").glob("*.md")):
        paths = re.findall(r"`((?:tao|follower|leader|tests|benchmarks)/[\w/.]*)`", page.read_text())
        assert [path for path in paths if not (ROOT / path).exists()] == [], page.name


def test_the_map_of_folders_has_each_one():
    page = (ROOT / "docs" / "architecture.md").read_text()
    folders = {path.parent for top in PACKAGES for path in (ROOT / top).glob("*/__init__.py")}
    assert [folder for folder in folders if f"`{folder.relative_to(ROOT)}/`" not in page] == []
