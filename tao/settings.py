"""Settings: flags first, then TAO_* variables, then a TOML file."""

import os
import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BeforeValidator,
    ByteSize,
    Field,
    PositiveFloat,
    PositiveInt,
    ValidationError,
)
from pydantic_settings import BaseSettings, SettingsConfigDict

from tao.cache.bounds import Bounds
from tao.model.errors import SetupError
from tao.model.limits import MIB, ConnectionLimits, Limits
from tao.net.addresses import parse_address

CONFIG_VARIABLE = "TAO_CONFIG"
MAX_WORKERS = 256

_LIMITS = Limits()
_PORT = ConnectionLimits()
_BOUNDS = Bounds()
# Five for inverses, two for long reads, two for moves, and one each for the lease, the log and polls.
_OTHER_LEADER_CONNECTIONS = 12


def _checked_address(address: str) -> str:
    parse_address(address)
    return address


def _checked_workers(given: object) -> object:
    if given not in (None, "auto") and not (str(given).isdecimal() and 1 <= int(str(given)) <= MAX_WORKERS):
        raise ValueError(f"it must be auto, or a number from 1 to {MAX_WORKERS}")
    return given


Address = Annotated[str, AfterValidator(_checked_address)]
Size = Annotated[ByteSize, Field(gt=0)]
Label = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}$")]


class InternalSettings(BaseSettings):
    """The manual leaves these out, since no deployment needs them. Tests and older files still set them."""

    min_fill: PositiveInt = _BOUNDS.min_fill
    max_points: PositiveInt = _BOUNDS.max_points
    check_wait_s: PositiveFloat = 0.1
    sweep_interval_s: PositiveFloat = 10.0
    max_queued_reads: PositiveInt = 20_000
    max_queued_writes: PositiveInt = 50_000
    max_nesting: Annotated[int, Field(ge=8, le=200)] = _LIMITS.max_nesting


class Settings(InternalSettings):
    """docs/settings.md says what each one does."""

    model_config = SettingsConfigDict(env_prefix="TAO_", env_ignore_empty=True, frozen=True)

    db: str | None = Field(None, repr=False)
    server: str = "127.0.0.1:9090"
    token: str | None = Field(None, repr=False)
    unsigned_ids: bool = False

    tls: bool = False
    tls_ca: str | None = None
    tls_cert: str | None = None
    tls_key: str | None = None
    allow_anonymous: bool = False

    shard: str = "s0"
    listen: Address = "127.0.0.1:9090"
    advertise: Address | None = None
    workers: Annotated[int | Literal["auto"] | None, BeforeValidator(_checked_workers)] = None
    zone: Label | None = None
    region: Label | None = None
    catalog_replica: str | None = Field(None, repr=False)
    replica_reads: bool = False
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    log_format: Literal["text", "json"] = "text"
    slow_request_s: PositiveFloat = 0.5
    http: Address | None = None

    cache_size: Size = ByteSize(1024 * MIB)
    cache_file: str | None = None
    cache_ttl_s: PositiveFloat | None = None
    max_prefix: PositiveInt = _BOUNDS.max_prefix
    audit_per_s: Annotated[int, Field(ge=0, le=100)] = 4
    hot_reads_per_s: PositiveFloat = 200.0

    lease_s: Annotated[float, Field(ge=0.3)] = 3.0
    stream_backlog: Size = ByteSize(16 * MIB)
    db_readers: PositiveInt = 4
    db_writers: PositiveInt = 4
    request_id_ttl_s: Annotated[float, Field(gt=0, le=366 * 86_400)] = 86_400.0
    removal_ttl_s: Annotated[float, Field(gt=0, le=3660 * 86_400)] = _LIMITS.removal_ttl_s

    rate_per_s: PositiveInt | None = None
    max_connections: PositiveInt = _PORT.max_connections
    max_buffered: Size = ByteSize(_PORT.max_buffered)
    stall_timeout_s: Annotated[float, Field(ge=0.1, le=86_400)] = _PORT.stall_timeout_s

    max_limit: PositiveInt = _LIMITS.max_limit
    max_batch: PositiveInt = _LIMITS.max_batch
    max_walk_edges: Annotated[int, Field(gt=0, le=100_000_000)] = _LIMITS.max_walk_edges
    max_edge_data: Size = ByteSize(_LIMITS.max_edge_data)
    max_object_data: Size = ByteSize(_LIMITS.max_object_data)
    max_message: Size = ByteSize(_LIMITS.max_message)
    request_timeout_s: Annotated[float, Field(gt=0, le=3600)] = _LIMITS.request_timeout_s

    @property
    def catalog_url(self) -> str:
        if self.db is None:
            raise SetupError("no database is named: pass --db URL or set TAO_DB")
        return self.db

    @property
    def limits(self) -> Limits:
        return Limits(
            max_limit=self.max_limit,
            max_batch=self.max_batch,
            max_edge_data=int(self.max_edge_data),
            max_object_data=int(self.max_object_data),
            max_message=int(self.max_message),
            max_nesting=self.max_nesting,
            request_timeout_s=self.request_timeout_s,
            removal_ttl_s=self.removal_ttl_s,
            max_walk_edges=self.max_walk_edges,
        )

    @property
    def connection_limits(self) -> ConnectionLimits:
        # There must be room for one request and its reply.
        max_buffered = max(int(self.max_buffered), 2 * int(self.max_message))
        return ConnectionLimits(self.max_connections, max_buffered, self.stall_timeout_s)

    @property
    def connections_as_leader(self) -> int:
        """The most that a leader opens to one database."""
        return self.db_writers + 2 * self.db_readers + _OTHER_LEADER_CONNECTIONS

    @property
    def bounds(self) -> Bounds:
        max_data = min(_BOUNDS.max_data, self.cache_size // 8, self.max_message // 4)
        min_fill = min(self.min_fill, self.max_prefix)
        return Bounds(min_fill, self.max_prefix, self.max_points, max_data)


def load_settings(**flags: Any) -> Settings:
    """A flag that is None was not given."""
    from_file = {
        name: value for name, value in _read_file().items() if not os.environ.get(f"TAO_{name.upper()}")
    }
    try:
        return Settings(**from_file | {name: value for name, value in flags.items() if value is not None})
    except ValidationError as error:
        problem = error.errors()[0]
        reason = "there is no such setting" if problem["type"] == "extra_forbidden" else problem["msg"]
        raise SetupError(f"setting {problem['loc'][0]}: {reason.removeprefix('Value error, ')}") from None


def _read_file() -> dict[str, Any]:
    path = os.environ.get(CONFIG_VARIABLE)
    if not path:
        return {}
    try:
        return tomllib.loads(Path(path).read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise SetupError(f"cannot read settings from {path}: {error}") from None
