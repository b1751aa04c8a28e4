"""The blocking and asyncio clients.

Their logic does no I/O and is written once. Each method (edges, objects, batches) gives a request, or is
a generator of requests, and a request says what to send where (requests, routing, own_writes, retries).
`blocking` with `socket_pool`, and `awaiting` with `async_pool`, only carry that out.
"""
