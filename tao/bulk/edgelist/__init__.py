"""The files of `tao import` and `tao export`. Nothing here touches the network.

Reading keeps one rule: a file gives the graph that its author meant, or a message with the line at
fault and the flag that settles it. A message spells out a flag's value only if the file shows it to be
right. Otherwise it lists the values apart from the flag, or leaves a `?` in --columns.

`source` turns bytes into lines, `table` works out from the first of them how the table is laid out, and
`reader` applies that to every row, with `values` for the fields.
"""
