"""Prints the file of each of tao's modules that `tao serve` imports."""

import json
import sys

from .commands import run

if __name__ == "__main__":
    run(["serve"], {})  # It names no database, so it ends once it has loaded the node.
    modules = {
        name: module.__file__
        for name, module in sys.modules.items()
        if name.partition(".")[0] in ("tao", "follower", "leader")
    }
    print(json.dumps(modules))
