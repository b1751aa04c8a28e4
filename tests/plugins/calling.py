"""Calls that are sent once, so that no retry hides what a node did."""

import asyncio
import struct

from tao import TaoError
from tao.client.requests.calls import CallCodec
from tao.net.addresses import parse_address


async def pipeline(node, *calls):
    """Sends each (name, *arguments) in one write. Gives each one's result, or its error."""
    reader, writer = await asyncio.open_connection(*parse_address(node.address))
    codecs, answers = [CallCodec(name) for name, *_ in calls], []
    writer.write(b"".join(codec.encode(1, call[1:]) for codec, call in zip(codecs, calls, strict=True)))
    for codec in codecs:
        head = await reader.readexactly(4)
        reply = head + await reader.readexactly(struct.unpack(">i", head)[0])
        try:
            answers.append(codec.decode(reply))
        except TaoError as error:
            answers.append(error)
    writer.close()
    return answers


def add(to_id, assoc_type=1, from_id=1):
    return "addAssoc", assoc_type, from_id, to_id, b""


def kinds(answers):
    return [type(each) if isinstance(each, TaoError) else each for each in answers]


def warnings_of(node):
    return "\n".join(node.follower.stats().warnings)
