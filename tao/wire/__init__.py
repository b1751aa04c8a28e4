"""Thrift on the wire: messages, codecs and framing."""
