"""The failures that kdel reports. Each says what is wrong and, where it can, what to do."""


class KdelError(Exception):
    """Base of every error that kdel raises on purpose."""


class DecodeError(KdelError):
    """The data is damaged beyond repair, cut short, or was never encoded by kdel."""

    def __init__(self, message: str, fault: object = None) -> None:
        super().__init__(message)
        self.fault = fault


class InputError(KdelError, ValueError):
    """A call or an input cannot be used: a wrong value, or one past a stated limit."""
