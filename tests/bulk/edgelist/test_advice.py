"""A flag that a message spells out gives the right graph, and so does filling in what it leaves open."""

import json
import random
import re
from dataclasses import dataclass
from datetime import UTC, datetime

import pytest

from tao.bulk.edgelist.errors import Refused
from tao.bulk.edgelist.options import DateOrder, TimeUnit
from tests.bulk.edgelist.reading import read, refusal, triples
from tests.bulk.edgelist.test_names import TABLES, columns_of

READY_MADE = re.compile(
    r"--(columns|separator|skip|dialect|encoding|time-unit|dates|thousands|timezone) "
    r"(?!(?:and|or|if|with)\b)('[^']+'|[^\s(]+)"
)
ENDS = [
    ("follower_id", "followed_id"),
    ("follower_id", "user_id"),
    ("account_id", "target_account_id"),
    ("from_member_id", "to_member_id"),
    ("followerId", "followingId"),
    ("user_id", "friend_id"),
    ("src", "dst"),
]
# Nothing but their order says which of these is from.
PLAIN_ENDS = [("A", "B"), ("user_id", "post_id"), ("links", "rechts")]
# (format, the options that an author would give if asked)
TIMES = [
    ("%s", {}),
    ("%Y-%m-%d %H:%M:%S", {}),
    ("%Y-%m-%dT%H:%M:%SZ", {}),
    ("%Y-%m-%d %H:%M:%S +0000", {}),
    ("%d %b %Y %H:%M:%S", {}),
    ("%d/%m/%Y %H:%M:%S", {"dates": DateOrder.DAY_FIRST}),
    ("%m/%d/%Y %H:%M:%S", {"dates": DateOrder.MONTH_FIRST}),
]


@dataclass
class Case:
    text: str
    edges: list
    roles: list
    answers: dict


def written(seconds, form):
    return seconds if form == "%s" else datetime.fromtimestamp(seconds, UTC).strftime(form)


def saved(names, rows, separator):
    if separator == "json":
        return "".join(
            json.dumps(dict(zip(names, row, strict=True)) if names else row) + "\n" for row in rows
        )
    return "".join(separator.join(map(str, row)) + "\n" for row in ([names] if names else []) + rows)


def random_case(rng):
    count, top = rng.choice([1, 3, 40]), rng.choice([9, 30, 5000, 10**7])
    form, answers = rng.choice(TIMES)
    separator = rng.choice([",", ",", "\t", ";", "|", " ", "::", ", ", "json", "~", "@"])
    has_header = rng.random() < 0.6
    ends = rng.choice(ENDS + PLAIN_ENDS)
    graph = [(rng.randint(1, top), rng.randint(1, top), rng.randint(10**9, 17 * 10**8)) for _ in range(count)]
    pair = [(ends[0], "from", [e[0] for e in graph]), (ends[1], "to", [e[1] for e in graph])]
    before, after = [], []
    if rng.random() < 0.4:
        keys = rng.choice(
            [range(1, count + 1), rng.sample(range(999), count), [f"c{n}-e" for n in range(count)]]
        )
        before.append(("id", "-", list(keys)))
    if rng.random() < 0.3:
        after.append(("weight", "-", [rng.choice([rng.randint(1, 5), 0.5]) for _ in graph]))
    if rng.random() < 0.2:
        after.append(("note", "-", ["hi" if separator == " " else "hi there"] * count))
    timed = rng.random() < 0.7
    if timed:
        name = rng.choice(["created_at", "createdAt", "inserted_at", "time", "Zeit"])
        times = [(name, "time", [written(e[2], form) for e in graph])]
        if rng.random() < 0.4 and name != "Zeit":
            times.append(("updated_at", "-", [written(e[2] + 86400, form) for e in graph]))
        rng.choice([before, after, after]).extend(times)
    columns = before + pair + after
    if has_header and ends in ENDS:
        rng.shuffle(columns)
    names, roles, values = zip(*columns, strict=True)
    text = saved(
        list(names) if has_header else None, [list(row) for row in zip(*values, strict=True)], separator
    )
    edges = [(one, other, time * 1000 if timed else None) for one, other, time in graph]
    return Case(text, edges, list(roles), answers)


def follow(case):
    """The edges after doing as the messages say, or None at a message that asks for nothing new."""
    options = {}
    while True:
        try:
            return triples(case.text, **options)
        except Refused as refused:
            reason, before = refused.reason, dict(options)
        for flag, value in READY_MADE.findall(reason):
            options[flag.replace("-", "_")] = int(value) if flag == "skip" else value.strip("'")
        if "?" in options.get("columns", ""):
            places = zip(options["columns"].split(","), case.roles, strict=True)
            options["columns"] = ",".join(role if word == "?" else word for word, role in places)
        if "--dates (" in reason:
            options |= case.answers
        if "--time-unit (" in reason:
            options["time_unit"] = TimeUnit.SECONDS
        if options == before:
            return None


@pytest.mark.parametrize("seed", range(4))
def test_following_the_advice_never_gives_a_wrong_graph(seed):
    rng = random.Random(seed)
    cases = [random_case(rng) for _ in range(120)]
    results = [follow(case) for case in cases]
    for case, edges in zip(cases, results, strict=True):
        assert edges in (case.edges, None), case.text[:300]
    assert results.count(None) < len(cases) / 20


@pytest.mark.parametrize("separator", [",", "\t", " ", "json"])
@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
def test_a_frameworks_table_needs_no_flag(table, separator):
    names, roles, kinds = zip(*columns_of(table), strict=True)
    by_role = {"from": 10, "to": 20, "time": "2024-01-01 00:00:00"}
    by_kind = {"$": "c0ffee", "~": "2024-02-01 00:00:00"}
    row = [by_role.get(role) or by_kind.get(kind, 1) for role, kind in zip(roles, kinds, strict=True)]
    time = 1704067200000 if "time" in roles else None
    assert triples(saved(list(names), [row], separator)) == [(10, 20, time)]


@pytest.mark.parametrize(
    ("text", "flag"),
    [
        ("1,2,0.5\n", "--columns from,to,- "),
        ("1,2,45523.5769\n", "--columns from,to,? "),
        ("c0ffee,1,2,2024-01-01\n", "--columns -,from,to,time "),
        ("".join(f"{n % 11},{n % 13},{n % 3},1100000000\n" for n in range(30)), "--columns from,to,-,time "),
        ("1,10,20,2024-01-01\n2,10,30,2024-01-01\n", "--columns ?,?,?,time "),
        ("1,2,2024-01-01,2024-01-02\n", "--columns from,to,?,? "),
        ("id,user_id,post_id,group_id,Zeit\n1,2,3,4,2024-01-01\n", "--columns ?,?,?,?,? "),
        ("1=>2\n", "--separator '=>'"),
    ],
    ids=lambda value: value[:30],
)
def test_the_advice_fits_the_file(text, flag):
    assert flag in refusal(text).reason


@pytest.mark.parametrize(
    "content",
    [
        "n/a,2\n3,4\n",
        "02/18/2013\n",
        "07:17:47 alice bob\n",
        "1;2\n3,4\n5,6\n",
        'from,to\n1,"2\n',
        "1,2,01/02/2024\n",
        "from;to\n1;2.000\n",
        "from,to,time\n1,2,17\n",
        "1,2,1711324800000\n1,3,1711324800\n",
        "from\tto\tdata\n1\t2\ta\\nb\n",
        "from,to,data\n1,2,café\n".encode("cp1252"),
        "id,follower_id,followed_id\n1,ada,bob\n",
        "1,2,\n" * 1001 + "1,3,x\n",
    ],
    ids=lambda value: repr(value)[:30],
)
def test_what_the_file_cannot_tell_is_not_suggested(content):
    assert READY_MADE.findall(refusal(content).reason) == []


def test_a_question_mark_must_be_filled_in():
    assert "still has a ?" in refusal("1,2,3\n", columns="from,to,?").reason


@pytest.mark.parametrize("text", ["1 2 hello world\n", "1,2,hello, world\n", "1,2,a\n1,3,b,c\n"])
def test_data_is_not_cut_at_a_separator(text):
    assert "may go on" in refusal(text, columns="from,to,data").reason


def test_a_column_after_the_data_can_still_be_left_out():
    assert read("1 2 a b\n", columns="from,to,data,-")[0].data == b"a"
    assert read("1,2,a,b\n", columns="from,to,data")[0].data == b"a"
