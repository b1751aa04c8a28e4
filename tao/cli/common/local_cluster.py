"""Finding the cluster that `tao dev` runs from the current folder.

Each `tao dev` leaves a note in ./tao-data, and keeps it locked while it runs. A port or a database server may
later be someone else's, so only a locked note is believed about those. No note holds a password.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import msgspec

from tao.model.errors import SetupError

if TYPE_CHECKING:
    from tao.settings import Settings

DEFAULT_SERVER = "127.0.0.1:9090"
DATA_FOLDER = Path("tao-data")
_NOTES = "dev-*.json"
_NAME_ONE = "pass --db URL or set TAO_DB"


class _Note(msgspec.Struct):
    server: str
    url: str | None  # None: it has a password.
    shown_url: str
    file: str | None  # Of a SQLite database.


def sqlite_url(folder: Path) -> str:
    from sqlalchemy import URL

    return URL.create("sqlite", database=str(folder.resolve() / "tao.db")).render_as_string()


@contextmanager
def leave_note(url: str, server: str) -> Iterator[None]:
    """Lets other commands find this cluster. Within the block, it counts as running."""
    import fcntl

    path = DATA_FOLDER / _NOTES.replace("*", server.rpartition(":")[2])
    with ExitStack() as stack:
        try:
            DATA_FOLDER.mkdir(exist_ok=True)
            for old, _, is_running in _read_notes():
                if not is_running:
                    old.unlink(missing_ok=True)
            # Under another name, so that no reader finds it empty or unlocked.
            draft = stack.enter_context(path.with_suffix(".part").open("wb", buffering=0))
            fcntl.flock(draft, fcntl.LOCK_EX)
            draft.write(msgspec.json.encode(_note_of(url, server)))
            os.replace(draft.name, path)
        except (OSError, UnicodeError) as error:
            _say(f"other commands will need --db and --server, since {path} cannot be written: {error}")
        yield


def local_server(settings: "Settings | None") -> str:
    """For a data command that names no server."""
    note = next((note for _, note, is_running in _read_notes() if is_running), None)
    if note is None or (settings is not None and settings.db not in (None, note.url)):
        return DEFAULT_SERVER
    if note.server != DEFAULT_SERVER:
        _say(f"using the local cluster, on {note.server}")
    return note.server


def local_database(settings: "Settings") -> str:
    """For a command that names no database."""
    from tao.storage.connections.urls import show_url

    notes = [
        (note, running) for _, note, running in _read_notes() if not note.file or os.path.isfile(note.file)
    ]
    default = sqlite_url(DATA_FOLDER)
    if not notes:
        if not (DATA_FOLDER / "tao.db").is_file():
            raise SetupError(f"no database is named: {_NAME_ONE}, or run `tao dev` in this folder")
        _say(f"using the local cluster, in {show_url(default)}")
        return default
    note, is_running = notes[0]
    if note.url is None:
        raise SetupError(
            f"the local cluster is in {note.shown_url}, and its password is not kept: {_NAME_ONE}, "
            "or give `tao dev` a URL with ?password_env=NAME"
        )
    if not is_running and not (note.file and note.url.startswith("sqlite:")):
        raise SetupError(
            f"no database is named, and the `tao dev` on {note.shown_url} has stopped: {_NAME_ONE}"
        )
    is_alone = is_running and not any(running for _, running in notes[1:])
    if not is_alone or note.url != default or "server" in settings.model_fields_set:
        _say(f"using the local cluster, in {note.shown_url}")
    return note.url


def _note_of(url: str, server: str) -> _Note:
    from sqlalchemy import make_url

    from tao.storage.connections.urls import is_sqlite, portable_url, show_url

    url = portable_url(url)
    parsed = make_url(url)
    is_secret = parsed.password or any("pass" in name for name in parsed.query.keys() - {"password_env"})
    return _Note(
        server, None if is_secret else url, show_url(url), parsed.database if is_sqlite(parsed) else None
    )


def _read_notes() -> list[tuple[Path, _Note, bool]]:
    """Each with whether it is running. Those come first; then the one on the usual port; then the latest."""
    found = []
    for path in DATA_FOLDER.glob(_NOTES):
        with suppress(OSError, msgspec.DecodeError), path.open("rb") as file:
            note, status = msgspec.json.decode(file.read(), type=_Note), os.fstat(file.fileno())
            if status.st_uid == os.geteuid():  # In a shared folder, another user could name any server.
                is_running = _is_locked(file.fileno())
                order = is_running, is_running and note.server == DEFAULT_SERVER, status.st_mtime_ns
                found.append((order, (path, note, is_running)))
    return [each for _, each in sorted(found, key=lambda pair: pair[0], reverse=True)]


def _is_locked(descriptor: int) -> bool:
    import fcntl

    try:
        fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    return False


def _say(text: str) -> None:
    print(f"tao: {text}" if text.isprintable() else f"tao: {text!a}", file=sys.stderr)
