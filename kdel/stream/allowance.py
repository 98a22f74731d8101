"""Keeps the work that is spent on bad input in proportion to its length."""


class Allowance:
    """Permits a burst of attempts, then one for every `spacing` bits passed, whatever the input looks like."""

    def __init__(self, start: int, burst: int, spacing: int) -> None:
        self.reserve, self.spacing = burst * spacing, spacing
        self.next_at = start - self.reserve
        """The position from which the next attempt is permitted."""

    def permits(self, position: int) -> bool:
        return position >= self.next_at

    def spend(self, position: int) -> bool:
        if not self.permits(position):
            return False
        self.next_at = max(self.next_at, position - self.reserve) + self.spacing
        return True
