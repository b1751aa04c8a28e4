"""`python -I launcher.py TREE MODULE ARGS...` runs a module on the tao in TREE, or refuses to run it."""

import gc
import runpy
import sys
from importlib.util import find_spec
from pathlib import Path


def main():
    gc.set_threshold(100_000)  # Imports take a fifth less time. A node sets its own once it has started.
    tree, module, *arguments = sys.argv[1:]
    sys.path[:0] = [tree, str(Path(__file__).parent)]
    # The checkout is installed too, and would stand in for a missing package. Modules follow their package.
    for package in ("tao", "follower", "leader"):
        origin = getattr(find_spec(package), "origin", None)
        if origin != str(Path(tree, package, "__init__.py")):
            sys.exit(f"{package} would be imported from {origin}, and not from {tree}")
    sys.argv = [module, *arguments]
    runpy.run_module(module, run_name="__main__")


if __name__ == "__main__":
    main()
