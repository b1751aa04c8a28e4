"""Fields that say yes or no."""

from tao.bulk.edgelist.errors import Refused, shown
from tao.bulk.edgelist.fields import is_null

_FLAGS = {
    **dict.fromkeys(("1", "true", "t", "yes", "y"), True),
    **dict.fromkeys(("0", "false", "f", "no", "n"), False),
}
# What tables that allow no NULL have instead.
_NEVER_DELETED = ("0000-00-00", "0001-01-01", "1000-01-01", "1970-01-01", "9999-12-31", "none", "nan", "nat")


def parse_hidden(field: str) -> bool | None:
    flag = _FLAGS.get(field.strip().lower())
    if flag is None and not is_null(field):
        raise Refused(f"hidden is {shown(field)}: write 1 or 0, or true or false")
    return flag


def says_deleted(field: str) -> bool:
    """Of a value in a column such as deleted_at or is_deleted."""
    text = field.strip().lower()
    return not is_null(text) and _FLAGS.get(text, True) and not text.startswith(_NEVER_DELETED)
