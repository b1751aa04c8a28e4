"""The tutorial and the page on walks: their commands and examples run, in order."""

import shlex

import pytest

from tests.support import DevProcess
from tests.support.commands import Commands
from tests.support.manual import examples


@pytest.fixture(scope="module")
def dev():
    with DevProcess() as node:
        yield node


def run_commands(block, *flags):
    return [Commands(*flags)("", *shlex.split(line)[1:]) for line in block.splitlines()]


def run_page(page, dev):
    run_commands(examples(page, "sh")[0], "--db", f"sqlite:///{dev.data}/tao.db")
    session = {}
    for example in examples(page, "python"):
        exec(example.replace("127.0.0.1:9090", dev.address), session)


def test_the_tutorial(dev):
    run_page("tutorial.md", dev)


def test_the_page_on_walks(dev):
    run_page("walks.md", dev)
    printed, path = run_commands(examples("walks.md", "sh")[1], "--server", dev.address)
    assert path.split() in (["10", "11", "13"], ["10", "12", "13"])

    def without_times(text):
        row, _, *table = text.splitlines()
        return row.split("\t")[::2], [line.split()[:-1] for line in table]

    assert without_times(printed) == without_times(examples("walks.md", "text")[0])
    tao = Commands("--server", dev.address)
    assert tao("query tao.walk(10).out(FOLLOWS).out('posted').newest(1)").startswith("20\t")
