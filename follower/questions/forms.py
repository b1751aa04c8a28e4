"""The forms in which an answer is written. A compiled module cannot export constants, so they are here."""

# A basic call's whole result.
AS_FLAG = 0
AS_EDGE_ID = 1
AS_DATA = 2
AS_ID_LIST = 3
AS_ID_SET = 4
AS_COUNT = 5

AS_ASSOC_COUNT = 6
AS_EDGES = 7  # The first field of a GetAssocsReply.
AS_RESULT = 8  # A QueryResult.
AS_COMBINATION = 9  # A QueryResult, made of the answers to several queries.
AS_SELECTION = 10  # The answer to one of those queries, as `write_selection` has it.
AS_WALK = 11  # A QueryResult that `follower.walks` writes. The query only names where it starts.

# In a part of a read, as `packing.py` has them.
QUESTION_BYTES = 40
ANSWER_HEAD_BYTES = 17
