"""The numbers in operations and outcomes.

They are in a module of their own because a compiled module cannot export its constants. They travel between
nodes, so none may change its meaning.
"""

from tao.messages.public import EdgeAction, ObjectAction

# What an operation does. The actions on edges are numbered as in the IDL.
PUT = int(EdgeAction.PUT)
REMOVE = int(EdgeAction.REMOVE)
TOUCH = int(EdgeAction.TOUCH)
SET_RANK = int(EdgeAction.SET_RANK)
HIDE = int(EdgeAction.HIDE)
RESTORE = int(EdgeAction.RESTORE)
CHANGE_TYPE = int(EdgeAction.CHANGE_TYPE)
RECOUNT = int(EdgeAction.RECOUNT)
SET_DATA = int(EdgeAction.SET_DATA)
CHECK = int(EdgeAction.CHECK)
CHECK_LIST = int(EdgeAction.CHECK_LIST)

FIRST_OF_OBJECTS = 32  # This is added to the IDL's number for an action on an object.
ADD_OBJECT = FIRST_OF_OBJECTS + ObjectAction.ADD
PUT_OBJECT = FIRST_OF_OBJECTS + ObjectAction.PUT
REPLACE_OBJECT = FIRST_OF_OBJECTS + ObjectAction.REPLACE
PATCH_OBJECT = FIRST_OF_OBJECTS + ObjectAction.PATCH
REMOVE_OBJECT = FIRST_OF_OBJECTS + ObjectAction.REMOVE
INCREMENT_OBJECT = FIRST_OF_OBJECTS + ObjectAction.INCREMENT
CHECK_OBJECT = FIRST_OF_OBJECTS + ObjectAction.CHECK

POP = 64
MATCH = 65  # Makes an inverse edge match its primary.
REORDER = 66  # Moves an edge ahead of those with the same time.
NOTE = 67  # Stores bytes under a key unless the key already has some. The outcome has what is stored.
MIRROR = 68  # In a transaction: makes an inverse edge match what the transaction makes of its primary.
TAKE_ENTRY = 69  # Gives the entry of a unique value to the object in `data`.
FREE_ENTRY = 70  # Removes the entry, if that object has it.
OWNS_ENTRY = 71  # Asks whether the object has the value whose entry is in `data`. `applied` answers.
REINDEX = 72  # Changes nothing, but needs the entry for the object's value in one unique field.

# The steps of a transaction, which have no rows of their own. `data` starts with the transaction's id.
# Each of the first five is followed by the operations that it is about.
FIRST_STEP = 96
COMMIT = 96  # Applies a transaction that has no other part.
PREPARE = 97  # Locks a part's rows, and stores what they are to become as intents.
DECIDE = 98  # Applies the last part, and stores the decision to commit.
RECALL = 99  # Gives the outcomes that an earlier attempt had.
HOLD = 100  # Keeps lists and objects from changing for a moment, for an atomic read.
# A run of any of the next four has one operation for each slot.
RELEASE = 101  # Ends a hold. `applied` says whether the hold had lasted until now.
RESOLVE = 102  # Gives the decision. If there is none, it makes sure that there never will be.
FINISH = 103  # Applies an intent as the decision says, or drops it if there is none.
FORGET = 104  # Deletes a decision, once no intent needs it.

# An operation's flags.
RESENT = 1  # An earlier attempt may have been applied.
MAY_GO_UNLOGGED = 2  # No client will resend it, so its first attempt may go to a leader that keeps no log.
DEFERS_INVERSE = 4  # Its inverse is left to a MATCH, even if the same transaction could write it.
RETIMED = 8  # For a MATCH: the edge goes ahead of those with the same time.
TELLS_TIME = 16  # Its outcome has the time that it gave its edge.
MAY_WAIT = 32  # It is alone in its request, so it delays no other call by waiting for a lock.
IN_TRANSACTION = 64
MIRRORED = 128  # Its transaction has a MIRROR for it.
MIRRORS_PUT = 256  # For a MIRROR: its primary is written by a PUT, so the edge may be new.

# An outcome's code is 0, an ErrorCode, or one of these. With all but UNLOGGED, nothing was applied.
REFUSED = -1  # Look again who leads the slot, and send it again.
LOCKED = -2  # Send it again, in a request of its own.
NOT_PRIMARY = -3  # It names an inverse edge. Turn it round, so that it names the primary edge.
UNLOGGED = -4  # It may have been applied by a leader that keeps no log, so it must not be sent again.
BLOCKED = -5  # As LOCKED, but a transaction has the lock, and the leader will let it wait its turn.
PENDING = -6  # This step of its transaction has not decided it, so nothing is logged.
NEEDS_ENTRIES = -7  # It changes unique values. Send it in a transaction that changes the entries in `data`.
TAKEN = -8  # The entry belongs to the object in `id`, and is at `version`.
IN_LINE = -9  # The step is still waiting for locks. Send it again at once, and it keeps its place.
RESERVED = -10  # The step yields, and another transaction has reserved its keys or is changing them.
