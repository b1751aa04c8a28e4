"""Objects as JSON lines, out and in. JSON keeps the kinds of value apart, which CSV would not."""

import base64
import json
import math
import re
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Annotated, Literal

import msgspec

from tao.bulk.edgelist.errors import Refused, shown
from tao.bulk.edgelist.fields import is_comment, is_filler
from tao.bulk.edgelist.options import ReadOptions
from tao.bulk.edgelist.source import Source
from tao.bulk.edgelist.values.data import FORMULA_START
from tao.bulk.edgelist.values.numbers import id_misfit
from tao.messages.public import ObjectAction, ObjectWrite
from tao.model.values import Scalar, pack_fields, to_values

_I64 = Annotated[int, msgspec.Meta(ge=-(2**63), le=2**63 - 1)]
_FORMULA_START = re.compile(FORMULA_START)


class _Tagged(msgspec.Struct, forbid_unknown_fields=True):
    """A value that JSON has no word for."""

    base64: bytes | None = None
    real: Literal["nan", "inf", "-inf"] | None = None


class _Line(msgspec.Struct, forbid_unknown_fields=True):
    id: int
    fields: dict[str, bool | _I64 | float | str | _Tagged]
    created_at: _I64 | None = None
    expires_at: _I64 | None = None


def format_object(id_: int, fields: Mapping[str, Scalar], created_at: int, expires_at: int | None) -> str:
    line: dict[str, object] = {"id": id_, "created_at": created_at}
    if expires_at:
        line["expires_at"] = expires_at
    line["fields"] = {name: _to_json(value) for name, value in fields.items()}
    # Without spaces, a sign outside a string follows a colon or an e, so only those in strings match.
    text = json.dumps(line, separators=(",", ":"))
    return _FORMULA_START.sub(lambda found: f"\\u{ord(found[0]):04x}", text) + "\n"


class ObjectReader:
    """One pass over a source. Raises Refused while iterating."""

    def __init__(self, source: Source, object_type: int, options: ReadOptions) -> None:
        self._source = source
        self._object_type = object_type
        self._options = options
        self._decoder = msgspec.json.Decoder(_Line)

    def __iter__(self) -> Iterator[ObjectWrite]:
        for line in islice(self._source.lines(), self._options.skip, None):
            if not is_filler(line) and not is_comment(line):
                try:
                    yield self._object(line)
                except Refused as refusal:
                    raise refusal.at(self._source.line) from None

    def describe(self) -> dict[str, object]:
        return {"format": "JSON lines"}

    def _object(self, text: str) -> ObjectWrite:
        try:
            line = self._decoder.decode(text.lstrip("\ufeff"))
        except UnicodeError:
            raise Refused(f"the text is not {self._source.encoding}: give --encoding") from None
        except msgspec.DecodeError as error:
            reason = repr(str(error)[:200])[1:-1]  # It may quote the input.
            raise Refused(f'{reason}; a line should be like {{"id":1,"fields":{{"name":"Ada"}}}}') from None
        if misfit := id_misfit(line.id, self._options.unsigned_ids):
            raise Refused(f"the id {shown(str(line.id))} {misfit}")
        fields = {name: _from_json(value) for name, value in line.fields.items()}
        if (size := len(pack_fields(fields))) > self._options.max_object_data:
            raise Refused(
                f"the fields are {size:,} bytes, over the limit of {self._options.max_object_data:,}: "
                "if the server allows more, give --max-data"
            )
        return ObjectWrite(
            action=ObjectAction.PUT,
            id=line.id,
            object_type=self._object_type,
            fields=to_values(fields),
            created_at=line.created_at,
            expires_at=line.expires_at,
        )


def _to_json(value: Scalar) -> object:
    if isinstance(value, bytes):
        return {"base64": base64.b64encode(value).decode()}
    if isinstance(value, float) and not math.isfinite(value):
        return {"real": str(value)}
    return value


def _from_json(value: bool | int | float | str | _Tagged) -> Scalar:
    if not isinstance(value, _Tagged):
        return value
    if value.base64 is not None and value.real is None:
        return value.base64
    if value.real is not None and value.base64 is None:
        return float(value.real)
    raise Refused('a field in braces needs either "base64" or "real"')
