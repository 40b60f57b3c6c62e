"""Whether another column says how long each row lasts.

Each unused column is tried as the end and as the duration, and the lengths that it gives are
compared with the gaps between the starts. It is used if they meet the next starts or its name says
so, and stops the reading if they only fit.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from aoii_jax._model import units
from aoii_jax._model.arrays import Floats
from aoii_jax._model.errors import InputError, LogError, warn
from aoii_jax._model.options import option
from aoii_jax._reading.logs import names
from aoii_jax._reading.logs.options import Options
from aoii_jax._reading.logs.roles import intervals, starts
from aoii_jax._reading.logs.roles.plan import Column, Plan, listed
from aoii_jax._reading.logs.types.kinds import Kind

ENOUGH = 0.25  # of the rows; so many do not end at the next start by chance
_CLOSE = 0.01  # the share by which a length may miss the next start, as rounded ones do
_DELAY = 0.05  # of the time; less is the delay with which a row was received or stored
_FEWEST = 3  # different numbers; fewer could meet the next starts by chance
_MOST_DEVICES = 5  # whose spans are still taken for stays when nothing tells them apart
_TRIAL_ROWS = 2000
_USUAL_UNITS = ("s", "min", "h", "ms", "d")


class Trial(NamedTuple):
    """A plan with an end or a duration, its lengths, and the gaps from each start to the next."""

    plan: Plan
    lengths: Floats
    gaps: Floats

    @property
    def column(self) -> Column:
        return self.plan.duration or self.plan.end[:2][-1]

    @property
    def role(self) -> str:
        return "duration" if self.plan.duration else "end"

    @property
    def is_named(self) -> bool:
        is_unit = (
            self.plan.duration and units.in_word(self.column.name) and self.share_filled > _DELAY
        )
        return bool(is_unit) or self.role == starts.hint(self.plan.end or (self.column,))

    @property
    def share_meeting(self) -> float:
        """The share of the rows that end where the next one starts."""
        return np.isclose(self.lengths, self.gaps, _CLOSE, 0).sum() / max(self.gaps.size, 1)

    @property
    def share_filled(self) -> float:
        """The share of the time that the lengths fill; 0 unless nearly all fit their gaps."""
        within = (self.lengths > 0) & (self.lengths <= (1 + _CLOSE) * self.gaps)
        return self.lengths.sum() / self.gaps.sum() if within.sum() > 0.9 * within.size else 0.0

    @property
    def varies(self) -> bool:
        return self.lengths.size > 1 and np.ptp(self.lengths) > _CLOSE * self.lengths.max()

    @property
    def is_proven(self) -> bool:
        """Whether the cells alone show that these are the lengths of the stays."""
        fewest = _FEWEST if self.plan.duration else 2  # row numbers run ahead of regular times
        varied = (
            self.is_named or self.column.kind != Kind.NUMBER or len(set(self.lengths)) >= fewest
        )
        return varied and self.share_meeting >= ENOUGH and self.share_filled > _DELAY

    @property
    def is_doubtful(self) -> bool:
        """Whether the column could hold lengths. Any number fits in some unit, so more is asked."""
        if not self.varies or self.role == "end":
            return self.varies and self.share_filled > _DELAY
        is_polled = np.ptp(self.gaps) <= _CLOSE * self.gaps.max()
        if self.column.kind == Kind.NUMBER:
            related = not is_polled and np.corrcoef(self.lengths, self.gaps)[0, 1] > 0.5
            spread = self.share_filled > 0.5 and self.lengths.max() > 2 * self.lengths.min()
            like_stays = self.gaps.size >= 2 * _FEWEST and (related or spread)
            has_unit = names.unit_in(self.column.name) is not None
            return not is_polled and self.share_filled >= ENOUGH and bool(like_stays or has_unit)
        # The spans of several devices overlap, but they do not grow as an uptime does.
        share, steps = self.lengths.sum() / self.gaps.sum(), np.diff(self.lengths)
        overlap = ENOUGH < share < _MOST_DEVICES and steps.min() < 0 < steps.max()
        return bool(self.share_filled > _DELAY or overlap) and not (
            is_polled and self.column.kind == Kind.CLOCK
        )

    @property
    def repeats_gaps(self) -> bool:
        """Whether the lengths are the gaps; for durations, in any unit or those before the rows."""
        if self.role == "end" or not self.lengths[1:].any():
            return agree(self.lengths, self.gaps)
        pairs = [(self.lengths, self.gaps), (self.lengths[1:], self.gaps[:-1])]
        pairs = [(own, gaps) for own, gaps in pairs if gaps.size > 1]  # one fits in some unit
        return any(agree(own * gaps.sum() / own.sum(), gaps) for own, gaps in pairs)


def agree(lengths: Floats, gaps: Floats) -> bool:
    """Whether they differ by little of the whole time."""
    return bool(np.abs(gaps - lengths).sum() <= _CLOSE * np.abs(gaps).sum())


def with_lengths(plan: Plan, free: list[Column], head: pd.DataFrame, options: Options) -> Plan:
    """The plan with the end or the duration that the cells or the names show, if there is one."""
    plans = [plan] if plan.duration else _possible_plans(plan, free, head, options)
    trials = [t for other in plans for t in _in_each_unit(other, head, options)]
    trials.sort(key=lambda trial: (not trial.is_proven, not trial.is_named, trial.role != "end"))
    if plan.duration:
        return trials[0].plan if trials and trials[0].is_proven else plan
    # A column that is just called the time may stamp events, which the others only describe.
    called = starts.hint(plan.time)
    if called in ("time", "time of"):  # such as the same time in another zone
        trials = [trial for trial in trials if trial.is_named or trial.varies]
    for trial in trials:
        begins = called not in ("time", "time of") or (called, trial.role) == ("time of", "end")
        if trial.is_proven and (begins or trial.repeats_gaps):
            return plan if _only_confirms_unit(trial, options) else trial.plan
        if trial.is_named and begins:
            return trial.plan
    for trial in trials:
        if not trial.repeats_gaps and (trial.is_named or trial.is_proven or trial.is_doubtful):
            _object_to(trial)
    return plan


def _object_to(trial: Trial) -> None:
    """Refuse to leave the column unused, or warn if its name speaks of something else."""
    column = trial.column
    problem = (
        f"the column {listed([column])} says that states do not last until the next row; give "
        f"{option(trial.role, column.name)} to use it, or {option('ignore', column.name)}"
    )
    about = [word for word in names.subject(column.name) if names.hint(word) != "state"]
    if column.hint != "duration" or len(about) == 1:
        raise LogError(problem)
    warn(problem)  # as "cycle duration"


def _only_confirms_unit(trial: Trial, options: Options) -> bool:
    """Plain numbers are not mixed with durations in another unit, which confirm theirs."""
    time, own = trial.plan.time[0], names.unit_in(trial.column.name)
    is_plain = trial.plan.is_numeric and time.hint == "time" and not time.unit
    return bool(
        is_plain and trial.plan.duration and own and own != (options.time_unit or options.unit)
    )


def _possible_plans(
    plan: Plan, free: list[Column], head: pd.DataFrame, options: Options
) -> list[Plan]:
    """Each unused column as the end and as the duration, if its type allows that."""
    if options.time_format and len(plan.time) == 1:
        found: list[starts.Moment] = [(c,) for c in free if c.kind == plan.time[0].kind]
    else:
        found = [end for end in starts.moments(free + plan.date, head) if end[-1] in free]
    found = [end for end in found if starts.is_dated(end) == starts.is_dated(plan.time)]
    if plan.time[0].kind == Kind.INSTANT:
        found += [(c,) for c in free if c.kind == Kind.CLOCK and c.hint == "end"]
    if len(head) > 2 and starts.hint(plan.time) == "time":  # one end for all is that of the export
        found = [end for end in found if any(c.distinct > 1 or c.filled < 1 for c in end)]
    amounts = [column for column in free if Kind.NUMBER <= column.kind <= Kind.CLOCK]
    durations = [column for column in amounts if column.hint in ("duration", "time", "time of", "")]
    return [plan._replace(end=end) for end in found] + [
        plan._replace(duration=c) for c in durations
    ]


def _in_each_unit(plan: Plan, head: pd.DataFrame, options: Options) -> list[Trial]:
    """The trial of a plan, and those in which the durations or the times have another unit."""
    trials = list(filter(None, [try_plan(plan, head, options)]))
    duration, time = plan.duration, plan.time[0]
    if duration is None or not units.is_known(options.unit):
        return trials
    if (
        not duration.unit
        and duration.kind != Kind.SPAN
        and (plan.is_numeric or not options.time_unit)
    ):
        if base := try_plan(plan._replace(duration=duration._replace(unit="min")), head, options):
            for unit in _USUAL_UNITS:
                own = plan._replace(duration=duration._replace(unit=unit))
                trials.append(Trial(own, base.lengths * units.factor(unit, "min"), base.gaps))
    elif trials and plan.is_numeric and not (time.unit or options.time_unit):
        _, lengths, gaps = trials[0]
        for unit in _USUAL_UNITS:
            own = plan._replace(time=(time._replace(unit=unit),))
            trials.append(Trial(own, lengths, gaps * units.factor(unit, options.unit)))
    # A unit is not guessed for a column that is named as a duration, unless its cells prove it.
    return [t for t in trials if t.plan == plan or t.is_proven or not t.is_named]


def try_plan(plan: Plan, head: pd.DataFrame, options: Options) -> Trial | None:
    """None if the column holds something else."""
    rows, unread = head.iloc[:_TRIAL_ROWS], Trial(plan, np.zeros(0), np.zeros(0))
    device = plan.devices(rows)
    if plan.is_numeric:  # numbers that look like dates are questioned once the plan stands
        options = options._replace(time_unit=options.time_unit or plan.time[0].unit or options.unit)
    try:
        begun, lengths = intervals.read(rows, plan, options, device)
    except InputError:  # a column that is named as one is used all the same, and its fault shown
        return unread if unread.is_named else None
    if lengths is None or np.sum(lengths > 0) <= np.sum(lengths < 0):
        return None
    order = np.lexsort((begun.values, device))
    gaps, lengths = np.diff(begun.values[order]), lengths[order][:-1]
    known = (np.diff(device[order]) == 0) & (gaps > 0) & ~np.isnan(lengths)
    return Trial(plan, lengths[known], gaps[known])
