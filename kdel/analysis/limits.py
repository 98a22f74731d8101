"""When a simulation ends."""

from typing import NamedTuple

DEFAULT_TRIALS = 1000


class Limits(NamedTuple):
    """The first limit that is reached ends the run."""

    trials: int | None = None
    """Messages to draw. An exhaustive run makes one trial of each pattern of each."""
    max_failures: int | None = None
    max_time: float | None = None
    """In seconds."""
    exhaustive: bool = False

    def bounded(self) -> "Limits":
        """With a number of trials if nothing else is sure to end the run. Failures are not: they may never come."""
        if self.trials is None and self.max_time is None and not self.exhaustive:
            return self._replace(trials=DEFAULT_TRIALS)
        return self
