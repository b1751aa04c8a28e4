"""Importing tao's `follower` and `leader` packages, whose names an application may use too.

A wheel keeps them in `tao/roles`, where no other import finds them. A checkout has them beside `tao`.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType

import tao

_ROLES = ("follower", "leader")
_PACKAGE = Path(tao.__file__).resolve().parent
_HOME = _PACKAGE / "roles" if (_PACKAGE / "roles").is_dir() else _PACKAGE.parent


class _RoleFinder:
    def __init__(self, folders: list[str]) -> None:
        self._folders = folders

    def find_spec(self, name: str, _path: object = None, _target: object = None) -> ModuleSpec | None:
        return PathFinder.find_spec(name, self._folders) if name in _ROLES else None


def prefer_application() -> None:
    """A plugin that imports either name gets the application's module, even beside a checkout of tao."""
    sys.meta_path.insert(0, _applications())


@contextmanager
def own_roles() -> Iterator[None]:
    """In the block, the two names are tao's. After it, they are the application's if it has them."""
    # A test may have loaded tao's own already, in order to patch them.
    shared = [name for name in _ROLES if _applications().find_spec(name) and not _is_own_loaded(name)]
    hidden = _unload(shared)
    sys.meta_path.insert(0, own := _RoleFinder([str(_HOME)]))
    try:
        yield
    finally:
        sys.meta_path.remove(own)
    if shared:  # Tao's modules hold each other already, and have no more need of these names.
        _unload(shared)
        sys.modules.update(hidden)
        prefer_application()


def _applications() -> _RoleFinder:
    return _RoleFinder([folder for folder in sys.path if not _is_checkout(folder)])


def _is_checkout(folder: str) -> bool:
    return Path(folder, "tao", "cli").is_dir() and Path(folder, "idl").is_dir()


def _is_own_loaded(name: str) -> bool:
    file = getattr(sys.modules.get(name), "__file__", None)
    return file is not None and Path(file).resolve().parent == _HOME / name


def _unload(packages: list[str]) -> dict[str, ModuleType]:
    return {name: sys.modules.pop(name) for name in list(sys.modules) if name.partition(".")[0] in packages}
