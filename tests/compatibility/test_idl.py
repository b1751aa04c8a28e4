"""Both IDL files keep all that the release's have."""

import shutil

from tests.compatibility.idl_surface import idl_surface
from tests.support import ROOT

# For the first release: a text in its IDL, its replacement, and what that breaks.
BREAKING = [
    ("bool isAssoc(", "bool hasAssoc(", "lost: Tao.isAssoc"),
    ("bool peerForget(", "bool peerDrop(", "lost: TaoPeer.peerForget"),
    ("11: i32 assocType", "1: i32 assocType", "lost: Tao.filterAssoc field 11"),
    ("i32 getAssocCount", "i64 getAssocCount", "lost: Tao.getAssocCount result field 0 is of type i32"),
    ("set<i64> f", "set<i32> f", "lost: Tao.filterAssoc result field 0 is of type set<i64>"),
    ("<i64, binary>", "<i32, binary>", "lost: struct PackedEdges field 3 is of type map<i64, binary>"),
    ("optional i64 lifeMs", "required i64 lifeMs", "lost: struct Snapshot field 9 may be left out"),
    ("required i32 budgetMs", "optional i32 budgetMs", "lost: struct Envelope field 3 is required"),
    ("struct Hello {", "struct Hello { 9: required i32 v,", "struct Hello now requires field 9"),
    ("i32 limit = 20", "i32 limit = 5", "lost: struct HotKeysRequest field 1 defaults to 20"),
    ("DENIED = 6", "DENIED = 7", "lost: enum ErrorCode has DENIED = 6"),
    ("union Value", "struct Value", "lost: union Value"),
    (
        "4: string data)",
        "4: string data) throws (1: TaoError error)",
        "Tao.addAssoc result now requires callers to know field 1",
    ),
]
HARMLESS = [
    ("struct Hello {", "struct Hello { 9: optional i32 v,"),
    ("service Tao {", "struct New { 1: required i32 v }\nservice Tao { New create(),"),
    ("DENIED = 6,", "DENIED = 6, GONE = 7,"),
]


def test_the_idl_is_a_superset_of_the_releases(release):
    released = idl_surface(release.tree / "idl")
    assert {"Tao.addAssoc", "TaoPeer.peerPull"} <= released.offers
    assert released.broken_by(idl_surface(ROOT / "idl")) == []


def broken_by_edits(release, edits, tmp_path):
    folder = shutil.copytree(release.tree / "idl", tmp_path / "idl")
    for old, new, *_ in edits:
        (path,) = (path for path in folder.iterdir() if old in path.read_text())
        path.write_text(path.read_text().replace(old, new, 1))
    return idl_surface(release.tree / "idl").broken_by(idl_surface(folder))


def test_breaking_edits_are_reported(first_release, tmp_path):
    reported = broken_by_edits(first_release, BREAKING, tmp_path)
    assert [expected for *_, expected in BREAKING if expected not in reported] == []


def test_additions_are_allowed(first_release, tmp_path):
    assert broken_by_edits(first_release, HARMLESS, tmp_path) == []
