"""`tao idl`."""

import re
from typing import Annotated

import typer

import tao

# The file itself cannot gain these, because programs that use the global names would no longer compile.
_NAMESPACES = """\
namespace cpp tao
namespace c_glib Tao
namespace netstd TaoThrift
namespace perl TaoThrift
namespace php TaoThrift
namespace rb TaoThrift
namespace * tao_thrift
"""


def idl_command(
    namespaced: Annotated[
        bool,
        typer.Option("--namespaced", help="Give every language a namespace. New programs should use this."),
    ] = False,
) -> None:
    """Print the Thrift IDL, from which to generate a client."""
    text = tao.idl_path().read_text(encoding="utf-8")
    if namespaced:
        text = re.sub(r"(?:^namespace .*\n)+", lambda own: own[0] + _NAMESPACES, text, count=1, flags=re.M)
    print(text, end="")
