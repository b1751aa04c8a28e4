"""compile.py never leaves an extension that is older than its sources, and never fails in silence."""

import shutil

import pytest

from tests.native.trees import make_tree, needs_compiler, run_in

pytestmark = needs_compiler

FILES = {
    "tao/low.py": "def one():\n    return 1\n",
    "tao/low.pxd": "cpdef int one()\n",
    "tao/high.py": "from tao import low\ndef two():\n    return low.one() + 1\n",
    "tao/high.pxd": "from tao cimport low\n",
}
PRINT_TWO = ("-c", "from tao.high import two; print(two())")


def extensions(tree):
    return {path.name.partition(".")[0]: path.stat().st_mtime_ns for path in tree.glob("tao/**/*.so")}


def rebuilt(tree, **env):
    before, done = extensions(tree), run_in(tree, "compile.py", **env)
    assert done.returncode == 0, done.stderr
    return {name for name, written in extensions(tree).items() if written != before.get(name)}


@pytest.fixture(scope="module")
def built_once(tmp_path_factory):
    tree = make_tree(tmp_path_factory.mktemp("built"), FILES)
    assert rebuilt(tree) == {"low", "high"}
    return tree


@pytest.fixture
def tree(built_once, tmp_path):
    return shutil.copytree(built_once, tmp_path / "tree")


def test_only_what_an_edit_reaches_is_compiled_again(tree):
    assert rebuilt(tree) == set()
    (tree / "tao/low.py").write_text("def one():\n    return 41\n")
    assert rebuilt(tree) == {"low"}
    assert run_in(tree, *PRINT_TWO).stdout == "42\n"
    (tree / "tao/low.pxd").write_text("cpdef long one()\n")
    assert rebuilt(tree) == {"low", "high"}


def test_other_flags_compile_everything_again(tree):
    assert rebuilt(tree, CFLAGS="-O0 -DOTHER") == {"low", "high"}


def test_a_module_that_loses_its_declarations_loses_its_extension(tree):
    (tree / "tao/high.pxd").unlink()
    assert rebuilt(tree) == set()
    assert set(extensions(tree)) == {"low"}


@pytest.mark.parametrize("compiler", ["false", "no-such-compiler"])
def test_without_a_compiler_it_says_so_and_the_sources_run(tree, compiler):
    done = run_in(tree, "compile.py", CC=compiler)
    assert (done.returncode, extensions(tree)) == (0, {})
    assert "not compiled" in done.stderr and f"C compiler ({compiler})" in done.stderr
    assert run_in(tree, *PRINT_TWO).stdout == "2\n"


@pytest.mark.parametrize(
    "declarations",
    ["cdef no_such_type broken\n", 'cdef extern from "broken.h":\n    pass\n'],
    ids=["cython", "c"],
)
def test_a_failure_is_an_error_and_leaves_no_mixed_build(tree, declarations):
    (tree / "tao/high.pxd").write_text(declarations)
    done = run_in(tree, "compile.py")
    assert (done.returncode, extensions(tree)) == (1, {})
    assert "broken" in done.stderr and "set CC=false" in done.stderr
