"""The client for tao, a graph association cache. Only what is exported here is public.

Each export is loaded on first use. The `tao` command and the pytest plugin both start by importing this
package, so it imports nothing that Python has not loaded already.
"""

import _signal  # type: ignore[import-not-found]  # `signal` itself takes milliseconds to import.
import os
import sys


def _is_own_program() -> bool:
    """Whether the process is the `tao` command or a private server, and not an application."""
    if sys.argv[:1] == ["-m"]:  # While Python looks for the module, only the original arguments name it.
        return sys.orig_argv[-len(sys.argv) :][:1] in (["tao"], ["-mtao"], ["tao.testing.process"])
    return bool(sys.argv) and os.path.basename(sys.argv[0]) == "tao" and sys.argv[0] in sys.orig_argv


def _prepare_process() -> None:
    if _signal.getsignal(_signal.SIGINT) is _signal.default_int_handler:
        _signal.signal(_signal.SIGINT, lambda *_: os._exit(130))
    if os.getpid() == 1:  # The kernel drops a signal for which a container's first process has no handler.
        _signal.signal(_signal.SIGTERM, lambda *_: os._exit(143))
    # The working folder may be an application's, with a `queue.py` or `secrets.py` of its own. It goes last.
    try:
        working = os.getcwd()
    except OSError:  # It has been deleted.
        return
    if working != os.path.dirname(os.path.dirname(os.path.realpath(__file__))):
        sys.path.sort(key=lambda folder: os.path.realpath(folder) == working)


if _is_own_process := _is_own_program():  # The command has no code of its own that runs earlier.
    _prepare_process()

TYPE_CHECKING = False
if TYPE_CHECKING:
    from pathlib import Path

    from tao.client.asynchronous import AsyncClient, AsyncTransaction
    from tao.client.blocking import Client, Transaction
    from tao.client.methods.base import Page
    from tao.client.methods.feed import ChangePage, GraphChange
    from tao.client.methods.objects import Object
    from tao.client.methods.walks import WalkRow
    from tao.client.walks.description import Walk, each, walk
    from tao.messages.json_forms import to_jsonable
    from tao.messages.public import (
        AssocCount,
        ChangeKind,
        ClusterMap,
        CombineQuery,
        CountQuery,
        Edge,
        EdgeAction,
        EdgeTo,
        EdgeWrite,
        ErrorCode,
        Failure,
        GraphObject,
        Hop,
        HotKey,
        IntersectQuery,
        ListId,
        LookupQuery,
        NestedRows,
        NestedWalk,
        NodeInfo,
        NodeStats,
        ObjectAction,
        ObjectQuery,
        ObjectWrite,
        Order,
        PageQuery,
        PathQuery,
        Query,
        QueryResult,
        ReadReply,
        ResultRow,
        SlotRange,
        TopGroup,
        TopMeasure,
        TopRow,
        TypeInfo,
        Value,
        WalkCost,
        WalkQuery,
        WalkSteps,
        WriteReply,
        WriteResult,
    )
    from tao.model.errors import (
        Conflict,
        CursorExpired,
        Denied,
        InvalidArgument,
        OutcomeUnknown,
        Overloaded,
        TaoError,
        Unavailable,
    )
    from tao.model.tickets import merge_tickets
    from tao.model.values import Scalar, from_values, to_values

__all__ = [
    "AssocCount",
    "AsyncClient",
    "AsyncTransaction",
    "ChangeKind",
    "ChangePage",
    "Client",
    "ClusterMap",
    "CombineQuery",
    "Conflict",
    "CountQuery",
    "CursorExpired",
    "Denied",
    "Edge",
    "EdgeAction",
    "EdgeTo",
    "EdgeWrite",
    "ErrorCode",
    "Failure",
    "GraphChange",
    "GraphObject",
    "Hop",
    "HotKey",
    "IntersectQuery",
    "InvalidArgument",
    "ListId",
    "LookupQuery",
    "NestedRows",
    "NestedWalk",
    "NodeInfo",
    "NodeStats",
    "Object",
    "ObjectAction",
    "ObjectQuery",
    "ObjectWrite",
    "Order",
    "OutcomeUnknown",
    "Overloaded",
    "Page",
    "PageQuery",
    "PathQuery",
    "Query",
    "QueryResult",
    "ReadReply",
    "ResultRow",
    "Scalar",
    "SlotRange",
    "TaoError",
    "TopGroup",
    "TopMeasure",
    "TopRow",
    "Transaction",
    "TypeInfo",
    "Unavailable",
    "Value",
    "Walk",
    "WalkCost",
    "WalkQuery",
    "WalkRow",
    "WalkSteps",
    "WriteReply",
    "WriteResult",
    "each",
    "from_values",
    "idl_path",
    "merge_tickets",
    "to_jsonable",
    "to_values",
    "walk",
]

# Searched in order. The errors come first, since the IDL has a TaoError too.
_EXPORTING_MODULES = (
    "tao.model.errors",
    "tao.model.tickets",
    "tao.model.values",
    "tao.messages.json_forms",
    "tao.messages.public",
    "tao.client.walks.description",
    "tao.client.methods.base",
    "tao.client.methods.objects",
    "tao.client.methods.feed",
    "tao.client.methods.walks",
    "tao.client.blocking",
    "tao.client.asynchronous",
)


def idl_path() -> "Path":
    """Where tao.thrift is, for a Thrift library to load or a generator to read."""
    from pathlib import Path

    package = Path(__file__).resolve().parent
    installed = package / "idl" / "tao.thrift"
    return installed if installed.is_file() else package.parent / "idl" / "tao.thrift"


if not TYPE_CHECKING:  # Or a type checker would accept any name.

    def __getattr__(name: str) -> object:
        from importlib import import_module

        if name in __all__:
            for module in map(import_module, _EXPORTING_MODULES):
                if hasattr(module, name):
                    return globals().setdefault(name, getattr(module, name))
        raise AttributeError(f"module 'tao' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
