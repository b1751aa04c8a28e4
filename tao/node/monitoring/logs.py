"""A node's log, on standard error. A record's `fields` are keys in JSON, and `name=value` in text."""

import json
import logging
from datetime import UTC, datetime


class TextFormatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        fields = "".join(f" {name}={value}" for name, value in getattr(record, "fields", {}).items())
        line = f"{_time_of(record)} {record.levelname} {record.name}: {record.message}{fields}"
        # Messages quote what callers and databases say, which must not be able to forge a line.
        return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in line)


class JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": _time_of(record),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
            **getattr(record, "fields", {}),
        }
        if record.exc_info:
            entry["traceback"] = self.formatException(record.exc_info)
        return json.dumps(entry, default=str)


def start_logging(level: str, as_json: bool, worker: int | None = None) -> None:
    """The workers of a host share one log, so each line has its `worker`."""

    def name_worker(record: logging.LogRecord) -> bool:
        record.fields = {**getattr(record, "fields", {}), "worker": worker}
        return True

    handler = logging.StreamHandler()
    if worker is not None:
        handler.addFilter(name_worker)
    handler.setFormatter(JsonFormatter() if as_json else TextFormatter())
    logging.basicConfig(level=level.upper(), handlers=[handler])
    logging.captureWarnings(True)


def _time_of(record: logging.LogRecord) -> str:
    moment = datetime.fromtimestamp(record.created, UTC)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")
