"""Reading samples that are held in memory."""

import io

import pytest

from tao.bulk.edgelist.errors import Refused
from tao.bulk.edgelist.options import ReadOptions
from tao.bulk.edgelist.reader import EdgeReader
from tao.bulk.edgelist.source import Source


def reader_of(content, **options):
    stream = io.BytesIO(content.encode() if isinstance(content, str) else content)
    return EdgeReader(Source(stream, options.get("encoding")), 7, ReadOptions(**options))


def read(content, **options):
    return list(reader_of(content, **options))


def triples(content, **options):
    return [(edge.from_id, edge.to_id, edge.time) for edge in read(content, **options)]


def refusal(content, **options):
    with pytest.raises(Refused) as caught:
        read(content, **options)
    return caught.value
