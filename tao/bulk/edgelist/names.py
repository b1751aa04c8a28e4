"""Which column holds what, from a table's names and kinds alone. Files and databases share these rules."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

from tao.bulk.edgelist.roles import DATA_ROLES, Role, may_be_an_end, plain_name, role_named, words_of

_ENDS = (Role.FROM, Role.TO)
_MAX_IDS = 50  # Every pair of them is compared.
_ROW_KEY = re.compile(r"(row|edge|record)?(id|uuid|guid|pk|key)")
_PERSON = re.compile(r"(user|account|profile|member|person|customer|owner)s?")
_ACTOR = re.compile(
    r"follower|subscriber|fan|watcher|liker|blocker|muter|requester|requestor|inviter|initiator|sender"
)
_ACTED_ON = re.compile(
    r"followed|followee|following|followable|follows|leader|subscribed|watched|liked|likeable|blocked|blockee"
    r"|muted|requested|requestee|addressee|invited|invitee|receiver|recipient"
    r"|friend"
)
_DIRECTIONS = {
    **dict.fromkeys(("from", "src", "source"), 1),
    **dict.fromkeys(("to", "dst", "dest", "target", "other", "related"), -1),
}
# These name an end in one table, and a channel, a span of time or a mere second copy in the next.
_VAGUE = re.compile(r"(source|origin|start|end)(id)?|u|v|.*1(id)?")
_CREATED = re.compile(r"(date|time)?(created?|creation|inserted)(at|on|date|time|timestamp|ts)?(utc|ms)?")
_UPDATED = re.compile(r"update|modif|changed|edited|^mtime")
_THE_EDGES_OWN_TIME = re.compile(r"time(stamp|ms)?|ts|date(time)?|when|since|followedat")


@dataclass(frozen=True, slots=True)
class NamedColumns:
    settled: dict[Role, int]
    """Has both ends or neither."""
    rivals: dict[Role, list[int]]
    """Roles that several columns could have. Those that could be either end are under FROM."""


def roles_of_names(
    names: Sequence[str], is_integer: Sequence[bool], is_time: Sequence[bool]
) -> dict[Role, int] | None:
    """Each role's column, or None if the ends are unclear. Any other role that is unclear is left out."""
    settled = read_names(names, is_integer, is_time).settled
    if not all(end in settled and is_integer[settled[end]] for end in _ENDS):
        return None
    fits = {Role.RANK: is_integer, Role.TIME: [a or b for a, b in zip(is_integer, is_time, strict=True)]}
    return {
        role: column
        for role, column in settled.items()
        if role not in DATA_ROLES[1:] and (role not in fits or fits[role][column])
    }


def read_names(names: Sequence[str], is_integer: Sequence[bool], is_time: Sequence[bool]) -> NamedColumns:
    named: dict[Role, list[int]] = {}
    for column, name in enumerate(names):
        if role := role_named(name):
            named.setdefault(role, []).append(column)
    taken = {column for role, columns in named.items() if role not in _ENDS for column in columns}
    free = [n for n, name in enumerate(names) if n not in taken and may_be_an_end(name)]
    ends = _ends(names, is_integer, is_time, named, free)
    others = {role: columns for role, columns in named.items() if role not in _ENDS}
    if Role.TIME in others:
        others[Role.TIME] = _best_times(names, is_time, others[Role.TIME])
    settled = {role: columns[0] for role, columns in others.items() if len(columns) == 1}
    rivals = {role: columns for role, columns in others.items() if len(columns) > 1}
    if ends:
        settled |= zip(_ENDS, ends, strict=True)
    else:
        rivals[Role.FROM] = [column for column in free if is_integer[column]]
    return NamedColumns(settled, rivals)


def names_an_id(name: str) -> bool:
    """True of user_id, but not of a bare id."""
    return plain_name(name).endswith("id") and not _is_row_key(name)


def _is_row_key(name: str) -> bool:
    return bool(_ROW_KEY.fullmatch(plain_name(name)))


def _best_times(names: Sequence[str], is_time: Sequence[bool], columns: list[int]) -> list[int]:
    """An edge's time is when it was made, not when its row was last touched."""
    plain = {column: plain_name(names[column]) for column in columns}
    columns = [n for n in columns if is_time[n] or _CREATED.fullmatch(plain[n])] or columns
    columns = [n for n in columns if not _UPDATED.search(plain[n])] or columns
    if any(_CREATED.fullmatch(plain[n]) for n in columns):
        return [n for n in columns if _CREATED.fullmatch(plain[n]) or _THE_EDGES_OWN_TIME.fullmatch(plain[n])]
    return columns


def _ends(
    names: Sequence[str],
    is_integer: Sequence[bool],
    is_time: Sequence[bool],
    named: dict[Role, list[int]],
    free: list[int],
) -> tuple[int, int] | None:
    froms, tos = ([n for n in named.get(end, []) if is_integer[n]] or named.get(end, []) for end in _ENDS)
    ids = [column for column in free if is_integer[column]]
    pairs = combinations([n for n in ids if not _is_row_key(names[n])][:_MAX_IDS], 2)
    related = [pair for pair in pairs if _are_related(names[pair[0]], names[pair[1]])]
    if len(froms) == len(tos) == 1:
        ends = froms[0], tos[0]
        others = [n for n in ids if n not in ends and names_an_id(names[n])]
        if len(others) >= 2 and all(is_time[n] and not names_an_id(names[n]) for n in ends):
            return None  # Beside user_id and friend_id, start and end are more likely a span of time.
        vague = [n for n in ends if plain_name(names[n]) in ("source", "origin")]
        if not vague or len(related) != 1 or len(set(related[0]) & set(ends)) != 1:
            return ends
        # In user_id,following_id,source the last says how the user came to follow.
        return None if is_integer[vague[0]] else _directed(names, *related[0])
    if twins := _renamed_twins(names, froms):
        return twins
    pair = free if len(free) == 2 else ids
    if len(pair) > 2:
        suffixed = [column for column in pair if names_an_id(names[column])]
        pair = suffixed if len(suffixed) >= 2 else [n for n in pair if not _is_row_key(names[n])]
        if not all(_looks_like_an_end(names[column]) for column in pair):
            return None
        if any(column not in pair for column in (*froms, *tos) if is_integer[column]):
            return None
    if len(pair) > 2 and len(related) == 1:
        pair = list(related[0])
    if len(pair) != 2:
        return None
    # No other id, least of all the row's key, may stand in for an end whose ids are not numbers.
    has_key = any(_is_row_key(names[n]) for n in pair)
    for name in (names[n] for n in free if n not in pair and not is_integer[n]):
        is_an_end = names_an_id(name) and (has_key or any(_are_related(name, names[n]) for n in pair))
        if is_an_end or (has_key and _looks_like_an_end(name)):
            return None
    # Twins that do not lead the row have been rearranged, and nothing says how.
    if names[pair[0]] == names[pair[1]] and any(role_named(name) for name in names[: pair[0]]):
        return None
    return _directed(names, *pair)


def _renamed_twins(names: Sequence[str], froms: list[int]) -> tuple[int, int] | None:
    """Of two columns with one name, pandas, R and DuckDB call the second Person.id.1 or Person.id_1."""
    if len(froms) == 1 and (name := names[froms[0]]).endswith((".1", "_1")) and name[:-2] in names:
        return names.index(name[:-2]), froms[0]
    return None


def _directed(names: Sequence[str], left: int, right: int) -> tuple[int, int] | None:
    """Left to right, unless a name says otherwise."""
    one, other = names[left], names[right]
    if role_named(one) is role_named(other) is not None:
        return None
    if _lean(one) >= _lean(other):
        return left, right
    if role_named(one) or role_named(other):
        is_vague = any(_VAGUE.fullmatch(plain_name(name)) or _is_row_key(name) for name in (one, other))
        return None if is_vague else (right, left)
    # A lesser hint counts only beside its counterpart: blocked_id,user_id but not blocked_id,reason_id.
    by_person = any(_PERSON.fullmatch(_stem(a)) and _has_a_part(b) for a, b in ((one, other), (other, one)))
    return (right, left) if by_person or _are_related(one, other) else (left, right)


def _has_a_part(name: str) -> bool:
    """True if the name says who acts, or who is acted on."""
    words = [word.removesuffix("id").removesuffix("by") for word in words_of(name)]
    return any(_ACTOR.fullmatch(word) or _ACTED_ON.fullmatch(word) for word in words)


def _lean(name: str) -> int:
    """Above zero for a name that suggests from, and below for to. Surer names are further out."""
    words = [word for word in words_of(name) if word != "id"]
    if role := role_named(name):
        return {Role.FROM: 2, Role.TO: -2}.get(role, 0)
    if any(_ACTED_ON.fullmatch(word.removesuffix("by").removesuffix("byid")) for word in words):
        return 1 if "by" in words or plain_name(name).endswith(("by", "byid")) else -1
    words = [word.removesuffix("id") for word in words]
    if any(map(_ACTOR.fullmatch, words)):
        return 1
    if any(map(_ACTED_ON.fullmatch, words)):
        return -1
    return _DIRECTIONS.get(words[0], 0) or _DIRECTIONS.get(words[-1], 0) if words else 0


def _stem(name: str) -> str:
    """What kind of thing the id is of: account, for target_account_id."""
    return "".join(word for word in words_of(name) if word not in _DIRECTIONS).removesuffix("id")


def _looks_like_an_end(name: str) -> bool:
    stem = _stem(name)
    is_noun = any(pattern.fullmatch(stem) for pattern in (_PERSON, _ACTOR, _ACTED_ON))
    return names_an_id(name) or is_noun or name in ("A", "B") or plain_name(name) == "followedby"


def _are_related(one: str, other: str) -> bool:
    """True of names that make a pair, whatever other ids the table has."""
    if _lean(one) == _lean(other):
        return False
    if _stem(one) == _stem(other):
        return not _is_row_key(one) and not _is_row_key(other)
    return any(
        (_ACTOR.fullmatch(_stem(a)) and _ACTED_ON.fullmatch(_stem(b)))
        or (_PERSON.fullmatch(_stem(a)) and not _lean(a) and re.match(r"follow(?!$)|friend$", _stem(b)))
        for a, b in ((one, other), (other, one))
    )
