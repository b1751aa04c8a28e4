"""The private server's own process. Its input closes however its parent ends, and then it cleans up."""

import json
import os
import shutil
import sys
from pathlib import Path

from tao.catalog.setup import init_cluster
from tao.cli.common.local_cluster import sqlite_url
from tao.cli.run.node_process import run_node
from tao.model.errors import SetupError, TaoError
from tao.settings import load_settings


def _serve(folder: str, given: str) -> None:
    # The parent reads one line. Whatever else is printed belongs in the log.
    to_parent = os.dup(1)
    os.dup2(2, 1)
    try:
        url = sqlite_url(Path(folder))
        settings = load_settings(db=url, listen="127.0.0.1:0", **json.loads(given))
        init_cluster(url, limits=settings.limits)

        def announce(address: str, _page: str | None) -> None:
            os.write(to_parent, json.dumps([address, url]).encode() + b"\n")

        run_node(settings, announce, when_ready=True, tied_to_stdin=True)
    except (SetupError, TaoError) as error:
        sys.exit(f"tao: {error}")
    finally:
        shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    _serve(*sys.argv[1:])
