"""What a listener learns of an area under a method. The field's first scan is run again for it, in this process."""

import threading
from functools import cache
from typing import Any

from tieline.experiments.comparison import Learnt, learnt
from tieline.experiments.reconstruction import Overheard, overhear, require_area
from tieline.model.errors import InputError
from tieline.model.options import Options
from tieline.simulation.field import Field

_MOST_SECONDS = 15


class Listening:
    """It works on one question at a time, which can take seconds, and keeps every answer."""

    def __init__(self, field: Field) -> None:
        self._field, self._turn = field, threading.Lock()
        self._overheard, self._learnt = cache(self._overhear), cache(self._learn)

    def to(self, area: str, method: str) -> dict[str, Any]:
        require_area(self._field.grid, area)
        with self._turn:
            return self._learnt(area, method)._asdict()

    def _learn(self, area: str, method: str) -> Learnt:
        try:
            heard = self._overheard(method)
        except InputError as error:
            return Learnt(note=str(error))
        return learnt(self._field.grid, self._field.areas[area], heard)

    def _overhear(self, method: str) -> Overheard:
        field = self._field
        return overhear(field.grid, [field.read(1).scan], list(field.areas), Options.of_nodes(method), _MOST_SECONDS)
