"""Ids, times, ranks and data."""

import pytest

from tao.bulk.edgelist.options import DateOrder, Dialect, TimeUnit
from tests.bulk.edgelist.reading import read, refusal

MARCH_25 = 1711324800000  # 2024, at midnight UTC
HOUR = 3_600_000


def column(name, *fields):
    return f"from;to;{name}\n" + "".join(f"1;2;{field}\n" for field in fields)


def times(*fields, name="time", **options):
    return [edge.time for edge in read(column(name, *fields), **options)]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("9223372036854775807", 2**63 - 1),
        ("-9223372036854775808", -(2**63)),
        (" +12 ", 12),
        ("12.0", 12),
        ("'4398046519001", 4398046519001),
        ("'-12'", -12),
        ("1.200000000000000000e+01", 12),
        ("1e+05", 100_000),
        ("1,234,567", 1_234_567),
        ("1\u00a0234", 1234),
        ("\uff11\uff12", 12),
    ],
)
def test_ids_that_kept_their_digits(text, value):
    assert read(f"from;to\n{text};1\n")[0].from_id == value


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("4.39805E+12", "lost digits"),
        ("4,39805E+12", "lost digits"),
        ("4E+12", "lost digits"),
        ("9007199254740992.0", "floating-point"),
        ("9223372036854775808", "does not fit"),
        ("1.5", "whole number"),
        ("2.000", "--thousands ('.'"),
        ("1_000", "not a number"),
        ("NaN", "not a number"),
        ("9" * 5000, "not a number"),
    ],
    ids=lambda text: text[:20],
)
def test_ids_that_may_not_have(text, cause):
    refused = refusal(f"from;to\n1;2\n3;{text}\n")
    assert refused.line == 3
    assert cause in refused.reason


def test_thousands_settles_a_lone_mark():
    assert [read("from;to\n1;2.000\n", thousands=mark)[0].to_id for mark in (".", "none")] == [2000, 2]


@pytest.mark.parametrize(
    ("text", "time"),
    [
        ("1711324800", MARCH_25),
        ("1711324800.123", MARCH_25 + 123),
        ("1711324800,5", MARCH_25 + 500),
        ("1711324800123", MARCH_25 + 123),
        ("1711324800123456", MARCH_25 + 123),
        ("1711324800123456789", MARCH_25 + 123),
        ("2024-03-25", MARCH_25),
        ("2024-03-25 01:00:00", MARCH_25 + HOUR),
        ("2024-03-25T03:00:00.250+0200", MARCH_25 + HOUR + 250),
        ("2024-03-25 01:00:00 UTC", MARCH_25 + HOUR),
        ("2024/3/25 1:00", MARCH_25 + HOUR),
        ("25.03.2024 01:00", MARCH_25 + HOUR),
        ("25/03/2024", MARCH_25),
        ("3/25/2024 12:00:00 AM", MARCH_25),
        ("3/25/2024 1:00 PM", MARCH_25 + 13 * HOUR),
        ("25-Mar-24", MARCH_25),
        ("Mon, 25 Mar 2024 01:00:00 GMT", MARCH_25 + HOUR),
        ("March 25, 2024", MARCH_25),
        ("0", 0),
        ("NULL", 0),
        ("", 0),
        ("0000-00-00 00:00:00", 0),
    ],
)
def test_times(text, time):
    assert times(text, text) == [time, time]


def test_a_date_and_its_clock_stay_together_between_spaces():
    assert read("1 2 2024-03-25 01:00:00\n")[0].time == MARCH_25 + HOUR


def test_one_date_shows_the_order_of_the_others():
    assert times("01/03/2024", "25/03/2024")[0] == MARCH_25 - 24 * 24 * HOUR


def test_one_time_that_looks_like_a_date_by_chance_is_a_time():
    assert times("2024032501", "2024032599") == [2024032501000, 2024032599000]


def test_a_header_can_give_the_unit():
    assert times("5", name="time_ms") + times("5", name="Time (seconds)") == [5, 5000]


def test_a_spreadsheets_day_numbers_need_no_flag_under_the_name_of_a_date():
    expected = [MARCH_25 + 6 * HOUR, MARCH_25 - 9 * HOUR, MARCH_25, 0]
    assert times("45376.25", "45375,625", "45376", "0", name="created_at") == expected
    assert "does not look like spreadsheet days" in refusal(column("Date", "45376.25", "17")).reason


def test_the_zone_applies_only_to_dates_without_one():
    fields = ("2024-03-25 08:00", "2024-03-25T00:00Z")
    assert times(*fields, timezone="+08:00") == times(*fields, timezone="Asia/Shanghai") == [MARCH_25] * 2


@pytest.mark.parametrize(
    ("fields", "advice", "options", "last"),
    [
        (["04/03/2024"], "--dates", {"dates": DateOrder.DAY_FIRST}, MARCH_25 - 21 * 24 * HOUR),
        (["3/25/24"], "--dates", {"dates": DateOrder.MONTH_FIRST}, MARCH_25),
        (["20240325"], "yyyymmdd", {"time_unit": TimeUnit.YYYYMMDD}, MARCH_25),
        (["2024032501"], "yyyymmdd", {"time_unit": TimeUnit.YYYYMMDD}, MARCH_25 + HOUR),
        (["202403250100"], "ms if not", {"time_unit": TimeUnit.MILLISECONDS}, 202403250100),
        (["20240325010002"], "yyyymmdd", {"time_unit": TimeUnit.YYYYMMDD}, MARCH_25 + HOUR + 2000),
        (["17"], "--time-unit", {"time_unit": TimeUnit.SECONDS}, 17_000),
        (
            ["45376.25"],
            "for 2024-03-25 06:00: say with --time-unit (spreadsheet",
            {"time_unit": TimeUnit.SPREADSHEET},
            MARCH_25 + 6 * HOUR,
        ),
        (
            ["1711324800000", "1711324800"],
            "--time-unit (ms)",
            {"time_unit": TimeUnit.MILLISECONDS},
            1711324800,
        ),
    ],
)
def test_an_ambiguous_time_names_its_flag(fields, advice, options, last):
    refused = refusal(column("time", *fields))
    assert refused.line == len(fields) + 1
    assert advice in refused.reason
    assert times(*fields, **options)[-1] == last


@pytest.mark.parametrize(
    ("name", "fields", "cause"),
    [
        ("time", ["1.27878E+12"], "lost digits"),
        ("time", ["2024-02-30"], "not a real date"),
        ("time", ["25/03/2024", "03/25/2024"], "day-first"),
        ("time", ["yesterday"], "known form"),
        ("time_s", ["9" * 18], "does not fit"),
        ("rank", ["2147483648"], "32-bit"),
        ("hidden", ["maybe"], "1 or 0"),
        ("data", ["x" * 65537], "--max-data"),
        ("data_hex", ["0xabc"], "hexadecimal"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_damaged_values(name, fields, cause):
    refused = refusal(column(name, *fields))
    assert refused.line == len(fields) + 1
    assert cause in refused.reason


def test_each_row_becomes_a_write_that_is_safe_to_repeat():
    timed, undated = read("from,to,time,rank\n1,2,1711324800,\n1,3,,\n")
    assert (timed.keep_newer, timed.if_version, timed.rank) == (True, None, None)
    assert (undated.time, undated.keep_newer, undated.if_version) == (0, True, None)
    bare, ranked = read("from,to,rank\n1,3,\n1,4,-5\n")
    assert (bare.time, bare.if_version) == (None, 0)
    assert (ranked.rank, ranked.if_version) == (-5, None)


def data(content, **options):
    return [edge.data for edge in read(content, **options)]


def test_quotes_keep_what_would_be_trimmed_or_null():
    fields = (" a ", '" a "', "NULL", '"NULL"', "", '"a;""b""\r\n\n# c\n"', '5" disk', "50%25")
    expected = [b"a", b" a ", None, b"NULL", b"", b'a;"b"\r\n\n# c\n', b'5" disk', b"50%25"]
    assert data(column("data", *fields)) == expected


def test_encoded_data():
    assert data(column("HEX(data)", "0x00FF", "NULL")) == [b"\0\xff", None]
    assert data(column("data_base64", "AP8=")) == [b"\0\xff"]


@pytest.mark.parametrize(("text", "encoding"), [("café", "cp1252"), ("朋友", "gbk"), ("表示", "cp932")])
def test_a_code_page_must_be_named_once_it_is_in_the_data(text, encoding):
    content = column("data", "plain", text).encode(encoding)
    refused = refusal(content)
    assert refused.line == 3
    assert "--encoding" in refused.reason
    assert data(content, encoding=encoding)[1] == text.encode()
    assert data(content, encoding="binary")[1] == text.encode(encoding)


def test_mysql_batch_output_is_known_by_its_nulls():
    content = b'id1\tid2\tdata\n1\t2\tNULL\n1\t3\t"a\\tb\\n\\\\\\0\xff\r \n1\t4\tx\r\n'
    assert data(content) == [None, b'"a\tb\n\\\0\xff\r ', b"x\r"]


@pytest.mark.parametrize(("field", "mysql", "csv"), [("a\\nb", b"a\nb", b"a\\nb"), ('"a"', b'"a"', b"a")])
def test_tabs_that_may_be_from_mysql_or_a_spreadsheet(field, mysql, csv):
    text = f"from\tto\tdata\n1\t2\t{field}\n"
    assert "--dialect" in refusal(text).reason
    assert data(text, dialect=Dialect.MYSQL) + data(text, dialect=Dialect.CSV) == [mysql, csv]


def test_tabs_that_cannot_be_from_mysql():
    assert data("from\tto\tdata\n1\t2\tC:\\docs\\new\n1\t3\tNULL\n") == [b"C:\\docs\\new", None]
    assert data('from\tto\tdata\n1\t2\t"a, b"\n') == [b"a, b"]
