"""Chooses the settings of a stream in either format, and computes its size without encoding it."""

from kdel.arguments import real_or_none, whole_or_none
from kdel.codes import BASELINES, CLASSICS
from kdel.errors import InputError
from kdel.rates import Rates
from kdel.stream.events import Group, Size
from kdel.stream.format1 import size
from kdel.stream.format1.settings import Settings, choose_settings
from kdel.stream.format2.settings import LIVE_RATES, ROOM_FOR_FLIPS, SoftSettings

AnySettings = Settings | SoftSettings
GivenRates = tuple[float | None, float | None, float | None]
"""The rates of deletions, insertions and flips. None stands for one that was not given."""


def choose(
    scheme: str = "auto",
    k: int | None = None,
    unit: str = "bit",
    frame: int | None = None,
    parity: int | None = None,
    rates: GivenRates = (None, None, None),
    live: bool = False,
) -> AnySettings:
    """Any rate, or `live`, selects format 2."""
    if not isinstance(scheme, str):
        raise TypeError(f"a stream's scheme must be a name, not {scheme!r}")
    k, frame, parity = whole_or_none("k", k), whole_or_none("frame", frame), whole_or_none("parity", parity)
    has_rates = any(rate is not None for rate in rates)
    if not (has_rates or live):
        if scheme == "soft":
            raise InputError.naming(
                "the soft ladder is built for a link, so it needs `rate`, `insert_rate` or `flip_rate`"
            )
        if ":" in scheme or scheme in (*BASELINES, *CLASSICS):
            raise InputError.naming(f"{scheme} is for bare words, so it needs `bits`; a stream cannot name it")
        return choose_settings(scheme, k, unit, frame, parity or 0)
    if k is not None:
        raise InputError.naming("`k` is a guarantee for so many deletions, and does not go with rates or `live`")
    if frame is not None or scheme not in ("auto", "soft"):
        raise InputError.naming(
            "rates and `live` select the soft ladder and its packets, so `scheme` and `frame` do not go with them"
        )
    delete, insert, flip = map(real_or_none, ("rate", "insert_rate", "flip_rate"), rates)
    link = Rates(delete or 0.0, insert or 0.0, ROOM_FOR_FLIPS if flip is None else flip)
    return SoftSettings(link if has_rates else LIVE_RATES, unit, parity, live)


def measure(settings: AnySettings, total: int) -> Size:
    """Returns the exact size of the stream of `total` bytes."""
    if isinstance(settings, Settings):
        return size.measure(settings, total)
    from kdel.stream.format2 import shape  # loads numpy

    return shape.measure(settings, total)


def groups(settings: AnySettings, total: int, for_bursts: bool = False) -> list[Group]:
    """Returns what the risk of losing a file of `total` bytes depends on."""
    if isinstance(settings, Settings):
        return size.groups(settings, total, for_bursts)
    from kdel.stream.format2 import shape

    return shape.groups(settings, total)


def as_written(settings: AnySettings, total: int) -> AnySettings:
    """Returns the settings with all that was left to the encoder filled in."""
    if isinstance(settings, Settings):
        return settings
    from kdel.stream.format2 import shape

    return shape.shape_of(settings, total).settings
