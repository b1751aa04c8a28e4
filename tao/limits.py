"""Bounds on what one request may ask for."""

from dataclasses import dataclass

KIB = 1024
MIB = 1024 * KIB


@dataclass(frozen=True, slots=True)
class Limits:
    max_limit: int = 10_000
    max_batch: int = 10_000
    max_edge_data: int = 64 * KIB
    max_object_data: int = MIB
    max_message: int = 16 * MIB
    max_nesting: int = 32
    request_timeout_s: float = 2.5
