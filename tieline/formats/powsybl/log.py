"""What pypowsybl warns of, heard without touching the caller's logging.

Its Java side reports to one object, of which it asks only `level` and `log`. While a file is read, a stand-in takes
the place of that logger. So no level, filter or `logging.disable` can hide a warning, and none has to be changed.
"""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, cast

_LOCK = threading.Lock()


class _StandIn:
    """Keeps the reading thread's warnings, and passes other threads' messages on to the real logger."""

    def __init__(self, logger: logging.Logger) -> None:
        self.warnings: list[str] = []
        self._logger, self._reader = logger, threading.get_ident()

    @property
    def level(self) -> int:
        # Java has one level for all threads, and is silent at any that it has no name for.
        return self._logger.level if self._logger.level in (1, logging.DEBUG, logging.INFO) else logging.WARNING

    def log(self, level: int, message: str, **details: Any) -> None:
        if threading.get_ident() != self._reader:
            if self._logger.level != logging.NOTSET:
                self._logger.log(level, message, **details)
        elif level >= logging.WARNING:
            self.warnings.append(message)


@contextmanager
def captured_warnings() -> Iterator[list[str]]:
    from pypowsybl import _pypowsybl

    with _LOCK:
        logger = _pypowsybl.get_logger()
        stand_in = _StandIn(logger)
        _pypowsybl.set_logger(cast(logging.Logger, stand_in))
        try:
            yield stand_in.warnings
        finally:
            _pypowsybl.set_logger(logger)


def import_quietly() -> Any:
    """pypowsybl. What it logs on import, of its own extras, says nothing of the file."""
    logger, importer = logging.getLogger("powsybl"), threading.get_ident()

    def from_another_thread(_: logging.LogRecord) -> bool:
        return threading.get_ident() != importer

    logger.addFilter(from_another_thread)
    try:
        import pypowsybl
    finally:
        logger.removeFilter(from_another_thread)
    return pypowsybl
