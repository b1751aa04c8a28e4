"""Numbers that the cache's modules share. They are here because a compiled module cannot export its own."""

from math import inf

from tao.messages.public import Order

# The columns of a block of rows.
TIME = 0
ID = 1
SEQ = 2
VERSION = 3  # Kept as its XOR with SEQ, which is 0 for most edges.
RANK = 4
FLAGS = 5
DATA_END = 6
RANK_ORDER = 7  # Row n holds the index of the nth row in rank order. No bytes: the orders are the same.

ABSENT = 4  # A flag, beside those of packed edges: the row says only that there is no edge to its toId.

ANSWERS = 2**31 + 1  # The space of the records that `answers.py` keeps. Those of lists and objects are lower.

# The kinds of query.
HEAD = 0  # A list's count, or an object. Any entry answers it.
LOOKUP = 1
PAGE = 2

NEWEST_FIRST = int(Order.NEWEST_FIRST)
BY_RANK = int(Order.BY_RANK)
LOWEST = -(2**63)
HIGHEST = 2**63 - 1
NEVER = inf
