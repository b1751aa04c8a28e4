"""The numbers in operations and outcomes. They are here because a compiled module cannot export its own.

They travel between nodes, so none may change its meaning.
"""

from tao.messages.public import EdgeAction, ObjectAction

# What an operation does. Those of edges are numbered as in the IDL.
PUT = int(EdgeAction.PUT)
REMOVE = int(EdgeAction.REMOVE)
TOUCH = int(EdgeAction.TOUCH)
SET_RANK = int(EdgeAction.SET_RANK)
HIDE = int(EdgeAction.HIDE)
RESTORE = int(EdgeAction.RESTORE)
CHANGE_TYPE = int(EdgeAction.CHANGE_TYPE)
RECOUNT = int(EdgeAction.RECOUNT)
SET_DATA = int(EdgeAction.SET_DATA)

FIRST_OF_OBJECTS = 32  # Is added to the IDL's numbers.
ADD_OBJECT = FIRST_OF_OBJECTS + ObjectAction.ADD
PUT_OBJECT = FIRST_OF_OBJECTS + ObjectAction.PUT
REPLACE_OBJECT = FIRST_OF_OBJECTS + ObjectAction.REPLACE
PATCH_OBJECT = FIRST_OF_OBJECTS + ObjectAction.PATCH
REMOVE_OBJECT = FIRST_OF_OBJECTS + ObjectAction.REMOVE
INCREMENT_OBJECT = FIRST_OF_OBJECTS + ObjectAction.INCREMENT

POP = 64
MATCH = 65  # Makes an inverse edge match its primary.
REORDER = 66  # Moves an edge ahead of those with the same time.
NOTE = 67  # Stores bytes under a key unless there are some, and gives what is stored.

# An operation's flags.
RESENT = 1  # An earlier attempt may have been applied.
MAY_GO_UNLOGGED = 2  # No client will resend it, so a leader that keeps no log may have its first attempt.
DEFERS_INVERSE = 4  # Its inverse is left to a MATCH, even if the same transaction could write it.
RETIMED = 8  # For a MATCH: the edge goes ahead of those with the same time.
TELLS_TIME = 16  # Its outcome has the time that it gave its edge.

# An outcome's code is 0, an ErrorCode, or one of these. With all but the last, nothing was applied.
REFUSED = -1  # Look again who leads the slot, and send it again.
LOCKED = -2  # Send it again, in a request of its own.
NOT_PRIMARY = -3  # It names an inverse edge. Turn it round.
UNLOGGED = -4  # It may have been applied by a leader that keeps no log, so it must not be sent again.
