"""From the time on a writer's clock to UTC."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from aoii_jax._model.arrays import Integers
from aoii_jax._model.errors import InputError
from aoii_jax._model.options import option
from aoii_jax._model.text import quoted
from aoii_jax._reading.logs.types.calendar import Stamps, refuse


def to_utc(
    column: pd.Series, stamps: Stamps, timezone: str | None, device: Integers
) -> tuple[Integers, bool]:
    """Whole seconds since 1970, and whether a change of the clocks can be hidden in them."""
    offset, named = stamps.offset, stamps.zone != b""
    if named.any() and timezone:
        offset = np.where(named, _named_offsets(column, stamps, timezone), offset)
    elif named.any():
        hint = (
            f"ends in other letters than that of row {column.index[0]}; give {option('timezone')} "
            f"if they name a zone, and otherwise {option('time_format')}"
        )
        refuse(column, stamps.zone != stamps.zone[0], hint)
    bare = np.isnan(offset)
    refuse(
        column, bare != bare[0], f"and that of row {column.index[0]} do not both have a UTC offset"
    )
    if not bare[0]:
        return stamps.wall - offset.astype(np.int64), False
    if timezone is None:
        return stamps.wall, True
    return _localised(column, stamps.wall, timezone, device), False


@contextmanager
def _known(timezone: str) -> Iterator[None]:
    try:
        yield
    except (KeyError, ValueError, OSError):
        raise InputError(f"unknown time zone {quoted([timezone])}") from None


def _localise(wall: Integers, timezone: str, summer: bool) -> Integers:
    """The hour that comes twice is taken as `summer` says; one that is skipped gives NaT."""
    with _known(timezone):
        local = pd.DatetimeIndex(wall.astype("M8[s]")).tz_localize(
            timezone, ambiguous=np.full(len(wall), summer), nonexistent="NaT"
        )
    return local.tz_convert(None).to_numpy().astype("M8[s]").astype(np.int64)


def _localised(column: pd.Series, wall: Integers, timezone: str, device: Integers) -> Integers:
    """The order of a device's rows tells the two passes of a repeated hour apart."""
    early, late = np.sort([_localise(wall, timezone, summer) for summer in (True, False)], 0)
    refuse(column, early == np.iinfo(np.int64).min, "is skipped by a clock change")
    twice = np.flatnonzero(early != late)
    result, unclear = early.copy(), np.zeros(len(wall), bool)
    nights = pd.Series(twice).groupby([device[twice], early[twice] // (7 * 86400)])
    for (whose, _), group in nights:
        own = wall[device == whose]
        rows = group.to_numpy()[:: 1 if own[0] <= own[-1] else -1]
        steps = np.diff(wall[rows])
        back = np.flatnonzero(steps < 0 if (steps < 0).any() else steps == 0)
        if len(back) == 1:
            result[rows[back[0] + 1 :]] = late[rows[back[0] + 1 :]]
        unclear[rows] = len(back) != 1
    refuse(column, unclear, "is repeated by a clock change, and the order of rows does not tell")
    return result


def _named_offsets(column: pd.Series, stamps: Stamps, timezone: str) -> np.ndarray:
    """What names such as CEST mean in this zone, hour by hour."""
    with _known(timezone):
        zone = ZoneInfo(timezone)
    codes, keys = pd.factorize(
        pd.MultiIndex.from_arrays([stamps.wall // 3600, stamps.zone.astype(str)])
    )

    def offset(hour: int, name: str) -> float:
        wall = datetime(1970, 1, 1, tzinfo=zone) + timedelta(hours=int(hour))
        for local in (wall, wall.replace(fold=1)):
            if local.tzname() == name:
                return (local.utcoffset() or timedelta()).total_seconds()
        return np.nan

    offsets = np.array([offset(*key) for key in keys])[codes]
    refuse(column, np.isnan(offsets) & (stamps.zone != b""), f"is not a time in {timezone}")
    return offsets
