"""The promises that a history is held to."""

from enum import StrEnum
from typing import NamedTuple


class Rule(StrEnum):
    DURABLE = "an acknowledged write survives"
    NO_INVENTION = "only writes that may have been applied are seen, and each once"
    COUNT = "a list's count equals its rows"
    ONE_WRITER = "one leader commits to a slot at a time"
    NO_REUSE = "no version or edge id is given out twice"
    OWN_WRITES = "a caller reads its own writes"
    TICKET = "a read is as fresh as its ticket"
    STRONG = "a strong read sees everything that came before it"
    DEGRADED = "a stale reply says that it is degraded"
    CONVERGES = "every node converges on the rows"
    HITS = "cached reads go on"
    ANSWERS = "a running node answers in time, with a result or a fitting error"
    NO_LOST_UPDATE = "increments and conditional writes lose no update"
    INVERSE = "an edge and its inverse agree"
    UNCHANGED = "an edge that nobody writes keeps its id, time and place"
    ATOMIC = "an atomic batch is applied whole or not at all"
    SERIALIZABLE = "transactions and strong atomic reads have one serial order, which agrees with real time"
    WHOLE_READ = "an atomic read sees all of a transaction or none"
    UNIQUE = "each value of a unique field has one object, and that object's entry"
    ENDS = "a transaction ends without its coordinator, within a lease and a second of there being leaders"
    POPPED_ONCE = "no popped edge is given twice"
    NONE_VANISHES = "an edge leaves its queue only in a pop's reply, or by a pop of unknown outcome"
    FIRST_RESULT = "a repeated request gives its first result"
    IN_TIME = "no write takes effect after its time was up"
    KEEPS_TRYING = "an outcome is unknown only once the time has about run out"
    NO_FAILURE = "no call fails through a survivable fault"
    FEED = "the change feed gives each change once and in order, so that a copy ends equal to the rows"
    LOG_BOUNDED = "the log of writes stays bounded"
    TRAFFIC = "there was enough traffic to tell"


class Violation(NamedTuple):
    rule: Rule
    detail: str
