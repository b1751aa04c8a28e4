"""The files of `tao import` and `tao export`. Nothing here touches the network.

Reading keeps one rule: a file gives the graph that its author meant, or a message with the line at
fault and the flag that settles it. `source` turns bytes into lines, `layout` works out from the first
of them how the table is laid out, and `reader` applies that to every row.
"""
