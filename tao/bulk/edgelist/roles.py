"""What one column's name says of it. `names` weighs a table's names together."""

import re
from enum import StrEnum
from functools import lru_cache

from tao.bulk.edgelist.options import TimeUnit


class Role(StrEnum):
    FROM = "from"
    TO = "to"
    TIME = "time"
    RANK = "rank"
    HIDDEN = "hidden"
    DATA = "data"
    DATA_ESCAPED = "data_escaped"
    DATA_HEX = "data_hex"
    DATA_BASE64 = "data_base64"
    TYPE = "type"
    """Not imported, but it must not vary: a dump of several types would be merged into one."""


DATA_ROLES = (Role.DATA, Role.DATA_ESCAPED, Role.DATA_HEX, Role.DATA_BASE64)

_NODE = r"(node|vertex|user|object|obj|account)?(id)?"
_PATTERNS = {
    Role.FROM: rf"(id)?(from|src|source|start|origin|sender|follower){_NODE}|u|[a-z]*(id1|1id)|(node|user)1",
    Role.TO: (
        rf"(id)?(to|dst|dest|destination|target|tgt|end|receiver|recipient|followee|followed|following){_NODE}"
        r"|v|[a-z]*(id2|2id)|(node|user)2"
    ),
    Role.RANK: r"rank",
    Role.HIDDEN: r"(is)?hidden",
    Role.DATA: r"(assoc|edge)?data|payload",
    Role.DATA_ESCAPED: r"dataescaped",
    Role.DATA_HEX: r"datahex|hexdata",
    Role.DATA_BASE64: r"database64|tobase64data",
    Role.TYPE: r"(a|assoc|edge|link|rel|relation)?type(id)?",
}
_TIME_WORDS = frozenset(
    {"time", "timestamp", "ts", "date", "datetime", "epoch", "unixtime", "unixts", "when", "since"}
    | {"created", "updated", "modified", "createdat", "updatedat", "ctime", "mtime"}
    | {"creationdate", "createtime", "updatetime", "createdtime", "updatedtime", "timems"}
    | {"inserted", "insertedat", "createdon", "createddate", "datecreated"}
)
# These have a date, but not the date of the edge.
_OTHER_TIME_WORDS = frozenset({"birth", "deleted", "deletion", "expires", "expiry", "zone"})
_DATE_WORDS = frozenset({"date", "datetime", "creationdate", "created", "createdat", "at", "since"})
_DELETION = re.compile(
    r"(is|date|time)?(soft)?(deleted?|deletion|removed|discarded|archived|trashed|destroyed|unfollowed|revoked)"
    r"(at|on|date|time|timestamp|ts|flag)?(utc|ms)?"
)
_UNITS = {
    **dict.fromkeys(("s", "sec", "secs", "seconds"), TimeUnit.SECONDS),
    **dict.fromkeys(("ms", "millis", "milliseconds"), TimeUnit.MILLISECONDS),
    **dict.fromkeys(("us", "micros", "microseconds"), TimeUnit.MICROSECONDS),
    **dict.fromkeys(("ns", "nanos", "nanoseconds"), TimeUnit.NANOSECONDS),
}
_NOT_AN_END = re.compile(r"unnamed\d*|index|row|weight|score|rating|count|value|amount|sign|version")


@lru_cache(maxsize=1024)
def role_named(name: str) -> Role | None:
    # Neo4j's headers say what kind of node an end is, as in :START_ID(Person).
    plain = plain_name(re.sub(r"(?i)(?<=id)\(.*\)", "", name))
    for role, pattern in _PATTERNS.items():
        if re.fullmatch(pattern, plain):
            return role
    words = words_of(name)
    is_time = plain in _TIME_WORDS or _TIME_WORDS.intersection(words) or words[1:] == ["at"]
    if not is_time or _OTHER_TIME_WORDS.intersection(words) or marks_deletion(name):
        return None
    return None if words[-1] in ("by", "id") else Role.TIME


def marks_deletion(name: str) -> bool:
    """True of deleted_at, is_deleted and the like."""
    return bool(_DELETION.fullmatch(plain_name(name)))


def unit_named(name: str) -> TimeUnit | None:
    """The unit in a name such as time_ms or "Time (seconds)"."""
    if plain_name(name) == "timems":
        return TimeUnit.MILLISECONDS
    words = words_of(name)
    return _UNITS.get(words[-1]) if len(words) > 1 else None


def names_a_date(name: str) -> bool:
    """True of date and created_at, but not of time, which may count from the start of an experiment."""
    return bool(_DATE_WORDS.intersection(words_of(name)))


def may_be_an_end(name: str) -> bool:
    return bool(name) and not _NOT_AN_END.fullmatch(plain_name(name)) and not marks_deletion(name)


def plain_name(name: str) -> str:
    return "".join(words_of(name))


def words_of(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name[:100]).lower())
