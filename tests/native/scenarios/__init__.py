"""Random work for the compiled modules, which the comparison of the builds and the fuzzer share.

A scenario takes a `Random` and yields what it sees, each time as a tuple that starts with a label. The same
seed must give the same in either build. It raises if a rule is broken, or an exception is not documented.
"""

from tests.native.scenarios import codec, partitions, reads, streams, table, walks

SCENARIOS = {
    "codec": codec.run,
    "streams": streams.run,
    "reads": reads.run,
    "table": table.run,
    "walks": walks.run,
    "partitions": partitions.run,
}
