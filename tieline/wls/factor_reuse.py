"""When Gauss-Newton factors its gain matrix anew. The old factor is kept while the steps shrink fast."""

import math

from tieline.wls.step_control import NewtonStep

# Fast means that each step is at most this fraction of the one before.
_FAST = 0.1
# Steps shorter than this that shrink at a modest rate, though the factor is new, gain little from a newer one. Doing
# without may cost rounds, so it needs this many to spare.
_SHORT, _MODEST, _SPARE = 0.01, 0.5, 60


class FactorReuse:
    """`renew` says whether the next step gets a new factor. None is kept beyond `reach` from where it was made."""

    def __init__(self, renew: bool, reach: float) -> None:
        self.renew, self._allowed, self._fast = renew, True, _FAST
        self._reach, self._moved = reach, math.inf

    def within_reach(self, step: NewtonStep) -> bool:
        return step.new_factor or not self._moved + step.last_size > self._reach

    def is_slow(self, step: NewtonStep) -> bool:
        return step.rate > self._fast

    def stop_reusing(self) -> None:
        self.renew, self._allowed = True, False

    def review(self, step: NewtonStep, last: NewtonStep | None, improved: bool, rounds_left: int) -> None:
        """Decide for the next step. `improved` says that this one starts from the lowest point so far."""
        if rounds_left < _SPARE:
            self._fast = _FAST
        elif last and last.new_factor:
            modest = step.last_size < _SHORT and step.rate < _MODEST and last.length == 1
            self._fast = max(_FAST, 1.5 * step.rate) if modest else _FAST
        # The first factor of a run is at a start that may be poor.
        at_start = step.new_factor and last is None
        self.renew = not (self._allowed and improved and self.within_reach(step)) or at_start or self.is_slow(step)
        self._moved = 0.0 if step.new_factor else self._moved + step.last_size

    def comparable(self, step: NewtonStep, last: NewtonStep) -> bool:
        """Whether two steps shrink as the problem has it, and not for the age of a factor."""
        return last.new_factor if step.new_factor else self._fast > _FAST
