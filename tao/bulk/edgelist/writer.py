"""Edges as CSV that the reader turns back into the same edges."""

from tao.bulk.edgelist.values.data import escape
from tao.messages.public import Edge

# The names give the unit and the escaping, so that reading the file back needs no flag.
HEADER = "from,to,time_ms,rank,hidden,data_escaped\n"


def format_edge(edge: Edge) -> str:
    data = escape(edge.data) if edge.data else ""
    if any(char in data for char in '",;|'):
        data = '"' + data.replace('"', '""') + '"'
    return f"{edge.from_id},{edge.to_id},{edge.time},{edge.rank},{edge.hidden:d},{data}\n"
