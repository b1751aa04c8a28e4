from contextlib import ExitStack, closing
from functools import cache

import pytest

from tests.compatibility.builds import Build
from tests.compatibility.releases import FIRST, LAST, RELEASES, unpack
from tests.support import ROOT


@pytest.fixture(scope="session")
def release_named():
    with ExitStack() as stack:
        yield cache(
            lambda name: stack.enter_context(closing(Build(f"release {name}", unpack(RELEASES[name]))))
        )


@pytest.fixture(scope="session", params=RELEASES)
def release(request, release_named):
    """Each release in turn."""
    return release_named(request.param)


@pytest.fixture(scope="session")
def first_release(release_named):
    """For the tests that edit a copy, and so need a text that never changes."""
    return release_named(FIRST)


@pytest.fixture(scope="session")
def last_release(release_named):
    """The only release whose nodes may run beside this build's."""
    return release_named(LAST)


@pytest.fixture(scope="session")
def current():
    with closing(Build("this build", ROOT)) as build:
        yield build
