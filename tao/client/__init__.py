"""The blocking and asyncio clients.

Their logic does no I/O and is written once: each method (edges, objects, batches) is a generator that
yields what to send where (session, routing, own_writes). `blocking` and `awaiting` only carry that out.
"""
