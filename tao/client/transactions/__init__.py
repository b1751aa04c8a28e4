"""`transaction(function)`, which is optimistic. Nothing here does I/O.

An attempt remembers what the function reads (`reads`), and keeps its writes back (`log`). `edges`, `objects`
and `pages` show the two together as one graph (`view`). They are plain functions of what is remembered: one
that lacks something raises Unread, and `attempt` fetches that and runs it again. So tasks that share a
transaction never see a call half done. `commit` sends a check for each read, and the writes, as one atomic
batch, and decides whether to try again. `handle` has the methods that the function calls.
"""
