"""Numbers that the modules of walks share. They are here because a compiled module cannot export its own."""

# The kinds of step. The first three follow edges, and give for each group the ids that they reach.
EVERY_ID = 0
NEWEST = 1
MOST_PATHS = 2
# These give one row for each source, in order.
OBJECT = 3
COUNT = 4
EDGE = 5

# Where a row of `IdGroups` has each of its numbers.
ROW_ID = 0
ROW_TIME = 8
ROW_VIA = 16
ROW_PATHS = 24
ROW_GROUP = 32
ROW_BYTES = 40
# A source that another node has sent has its `floor` and `seen`, as a `CacheQuery` does.
ROW_FLOOR = ROW_TIME
ROW_SEEN = ROW_VIA
# The row of a count or an edge has its value. That of an object has its type, and where its bytes are.
ROW_VALUE = ROW_ID
ROW_AT = ROW_TIME
ROW_SIZE = ROW_VIA

# What a scan has come to.
FINISHED = 0
UNFINISHED = 1
WAITING = 2

MISSED = -1  # In place of a number of rows.

# Work is counted in edges read. These are what takes as long.
WORK_OF_LIST = 16
WORK_OF_MISS = 512

SEQUENCE_BYTES = 10  # A slot and its sequence, as in a QueryResult.

# The node that took the call replaces this message with one that names the hop.
PAST_BUDGET = "the walk would pass max_walk_edges"
