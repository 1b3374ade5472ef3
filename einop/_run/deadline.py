"""When a recurrence with no basis gives up, or hands over to a rival."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from einop._krylov.schedule import Schedule

_GROWTH = 1.2  # of the steps, between two looks at the rivals


@dataclass
class Deadline:
    """The steps after which a run is given up. They double while it is close to finishing."""

    steps: int
    extensions: int
    look_around: Callable[["Deadline"], None] | None = None
    """Tries the rivals that its `schedule` shows to be due."""
    halfway: float = math.inf
    """The shortfall at half as many."""
    schedule: Schedule = field(default_factory=Schedule)

    def has_passed(self, steps: int, shortfall: float) -> bool:
        if self.look_around and steps > _GROWTH * self.schedule.steps:
            self.schedule.steps = steps
            self.schedule.checked(shortfall, check_cost=1, is_accurate=False)
            self.look_around(self)
        if 2 * steps <= self.steps:
            self.halfway = shortfall
        if steps < self.steps:
            return False
        if not (self.extensions and self.halfway > shortfall**1.5):
            return True
        self.steps, self.extensions, self.halfway = 2 * self.steps, self.extensions - 1, shortfall
        return False
