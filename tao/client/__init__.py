"""The blocking and asyncio clients.

Their logic does no I/O and is written once. Each method in `methods/` gives a request, or is a generator of
requests. A request, in `requests/`, says what to send to which node, and `writes/` has those that write.
`blocking` and `asynchronous` only carry that out, on the sockets in `connections/`.
"""
