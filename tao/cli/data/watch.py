"""`tao watch`: the change feed as JSON lines."""

import json
import os
import re
import sys
from pathlib import Path
from time import sleep
from typing import Annotated

import typer

from tao.cli.common.graph import ObjectTypesOption, TypesOption, edge_json
from tao.cli.common.options import ServerOption, open_client, resolve_type
from tao.cli.data.objects import object_json
from tao.client.methods.feed import GraphChange, Watch
from tao.messages.json_forms import to_text
from tao.model.errors import SetupError, TaoError

_SAVE_EVERY_S = 5.0  # A cursor goes on moving while only other types change, and would expire if left behind.


def watch_command(
    types: TypesOption = None,
    object_types: ObjectTypesOption = None,
    snapshot: Annotated[
        bool, typer.Option("--snapshot", help="First print every existing row, unless there is a cursor.")
    ] = False,
    cursor_file: Annotated[
        Path | None,
        typer.Option(
            "--cursor-file", metavar="PATH", help="Go on from the cursor in it, and keep it up to date."
        ),
    ] = None,
    part: Annotated[
        str | None, typer.Option("--part", metavar="I/N", help="Only one of N shares, counting from 0.")
    ] = None,
    until_caught_up: Annotated[
        bool, typer.Option("--until-caught-up", help="Stop once there is no more to print.")
    ] = False,
    server: ServerOption = None,
) -> None:
    """Print committed changes as JSON lines, without end. `tao feed enable` chooses the types."""
    if not types and not object_types:
        raise SetupError("name at least one --type or --object-type")
    saved = _load(cursor_file)
    with open_client(server) as client:
        numbers = [[resolve_type(client, each) for each in given or ()] for given in (types, object_types)]
        watch = Watch(numbers[0], numbers[1], saved, snapshot, _parse_part(part))
        while True:
            try:
                wait_s = 0 if until_caught_up else min(watch.wait_s, _SAVE_EVERY_S)
                page = client.watch_page(*watch.arguments(), wait_s=wait_s)
            except TaoError as error:
                sleep(watch.pause_after(error))
                continue
            # The lines go out before the cursor is saved. So a kill may repeat a page, and never loses one.
            sys.stdout.write("".join(map(_line, watch.take(page))))
            sys.stdout.flush()
            if cursor_file is not None and (cursor := to_text(page.cursor or b"")) != saved:
                _save(cursor_file, saved := cursor)
            if until_caught_up and page.caught_up:
                return


def _line(change: GraphChange) -> str:
    line: dict[str, object] = {"kind": change.kind.name}
    if change.edge is not None:
        line["edge"] = edge_json(change.edge)
    if change.object is not None:
        line["object"] = object_json(change.object)
    line |= {"created": change.created, "in_snapshot": change.in_snapshot, "cursor": to_text(change.cursor)}
    return json.dumps(line) + "\n"


def _parse_part(text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    if not (found := re.fullmatch(r"([0-9]{1,9})/([0-9]{1,9})", text)):
        raise SetupError(f"--part takes two numbers, such as 0/4, not {text!r}")
    return int(found[1]), int(found[2])


def _load(path: Path | None) -> str | None:
    if path is None:
        return None
    if not path.parent.is_dir():
        raise SetupError(f"the folder of --cursor-file, {path.parent}, does not exist")
    return (path.read_text(errors="replace").strip() or None) if path.exists() else None


def _save(path: Path, cursor: str) -> None:
    """A crash leaves the old cursor or the new one, and never a part of either."""
    unfinished = path.with_name(f"{path.name}.new")
    with unfinished.open("w") as file:
        file.write(cursor + "\n")
        file.flush()
        os.fsync(file.fileno())
    unfinished.replace(path)
