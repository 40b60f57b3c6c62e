"""The groups of options that several commands share."""

import argparse
from functools import partial
from typing import Any

POLICIES = ("estimate", "pair", "single", "poisson")
_SOURCE = (
    "a file with the generator or the probability matrix (delimited text, an edge list, JSON, "
    ".npy, .npz, .mat, .mtx, .xlsx, .tra or .drn), - for standard input, or an example: binary, "
    "ternary, symmetric:N, birth_death:N, ring:N, random:N[:SEED]"
)
MU = "the channel's service rate: 1 / mean time of a transmission; inf if it is instant"
_SUCCESS = "instead of --mu, for slotted time: the probability that an update gets through"
BUDGET = "the most samples per unit time, on average"
_PRICE = "instead of a budget, minimise mean penalty + PRICE * rate"


def problem(sub: Any, many: bool = False, mu_required: bool = True, each: bool = False) -> None:
    """With `each`, the channel and the penalty may be given source by source."""
    either = sub.add_mutually_exclusive_group(required=mu_required)
    if many:
        sub.add_argument(
            "source", nargs="+", metavar="SOURCE", help=f"{_SOURCE}; or a .npy stack of matrices"
        )
        count = "one, or one per SOURCE" if each else "several values or ranges"
        either.add_argument("--mu", nargs="+", help=f"{MU}; {count}")
        either.add_argument("--success", nargs="+", help=f"{_SUCCESS}; {count}")
    else:
        sub.add_argument("source", metavar="SOURCE", help=_SOURCE)
        either.add_argument("--mu", type=float, help=MU)
        either.add_argument("--success", type=float, help=_SUCCESS)
    delay(sub, either, f"; {count}" if many else "")
    sub.add_argument(
        "--timing",
        choices=("preempt", "late", "instant"),
        help="with --success, when an update is adopted. preempt (the default): in the next slot, "
        "unless the source has moved; late: even if it has; instant: in this slot",
    )
    sub.add_argument(
        "--slot",
        type=float,
        metavar="TIME",
        help="with --success, look at a generator this often. Without it, SOURCE is a probability "
        "matrix, and ages and budgets count in slots",
    )
    device(sub)
    penalty(sub, each)
    group = sub.add_argument_group(
        "reading the source",
        "Except for --transpose, these also serve a file of weights that cannot be read without.",
    )
    group.add_argument(
        "--transpose", action="store_true", help="columns, not rows, are the from-states"
    )
    group.add_argument(
        "--layout",
        choices=("matrix", "named", "edges"),
        help="of a table; named: its first row and column are names",
    )
    _file(group)


def delay(sub: Any, either: Any, count: str = "") -> None:
    """`either` is the group of flags of which one gives the channel."""
    either.add_argument(
        "--delay",
        nargs="+",
        metavar="MEAN",
        help=f"instead of --mu, the mean time of a transmission{count}. With --delay-weights, the "
        "means of the components of one mixture",
    )
    sub.add_argument(
        "--delay-shape",
        nargs="+",
        metavar="K",
        help="of its gamma law, or of each component: 1 is exponential (the default), inf fixed",
    )
    sub.add_argument(
        "--delay-weights",
        nargs="+",
        metavar="W",
        help="the probabilities or counts of the components, or the word equal",
    )


class _NotInSlots(argparse.Action):
    def __call__(self, parser: Any, namespace: Any, values: Any, flag: Any = None) -> None:
        parser.error(
            f"{flag} is for slotted time, but a log is replayed in continuous time; use aoii fit "
            "--slotted, and then aoii solve or aoii simulate"
        )


def no_slots(sub: Any) -> None:
    """Refuse the slotted channel by name."""
    sub.add_argument("--success", "--timing", "--slot", action=_NotInSlots, help=argparse.SUPPRESS)
    sub.set_defaults(timing=None, slot=None)


def device(sub: Any) -> None:
    sub.add_argument("--device", choices=("cpu", "gpu"), help="default: a GPU if JAX finds one")
    cache(sub)


def cache(sub: Any) -> None:
    sub.add_argument(
        "--no-cache", action="store_true", help="neither read nor keep compiled programs on disk"
    )


def memory(sub: Any) -> None:
    sub.add_argument(
        "--memory-limit",
        type=float,
        metavar="BYTES",
        help="of working memory per device (default: 2e9 on a CPU, most of what a GPU has free)",
    )


def penalty(sub: Any, each: bool = False) -> None:
    group = sub.add_argument_group(
        "the penalty",
        "WEIGHT * min(age - GRACE, CAP) ** POWER from the age GRACE on. The default is the age, or "
        "a saved policy's own penalty."
        + " Give one value, or one per SOURCE; the word none stands for no weights."
        * each,
    )
    add = partial(group.add_argument, nargs="+" if each else None)
    add(
        "--weights",
        metavar="FILE",
        help="a matrix with a row per state and a column per estimate, matched by name",
    )
    add("--power", type=int, help="0 to 4 (default: 1)")
    add("--grace", type=float, help="a time (default: 0)")
    add("--cap", type=float, help="a time (default: inf)")


def _file(group: Any) -> None:
    group.add_argument("--select", metavar="NAME", help="the sheet, variable or key to read")
    group.add_argument(
        "--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,"
    )
    group.add_argument("--encoding", help="of text that is neither Unicode nor Windows-1252")


def goal(sub: Any, many: bool = False) -> None:
    group = sub.add_mutually_exclusive_group(required=True)
    if many:
        ranges = "; several values, or LOW:HIGH:COUNT for a geometric range"
        group.add_argument("--budget", "--budgets", nargs="+", help=BUDGET + ranges)
        group.add_argument("--price", "--prices", nargs="+", help=_PRICE + ranges)
    else:
        group.add_argument("--budget", type=float, help=BUDGET)
        group.add_argument("--price", type=float, help=_PRICE)


def kind(sub: Any, choices: tuple[str, ...] = POLICIES) -> None:
    sub.add_argument(
        "--policy",
        choices=choices,
        default="estimate",
        help="estimate (the default) has a threshold per estimate, and pair one per source state "
        "and estimate; any others are baselines",
    )
    sub.add_argument(
        "--tolerance",
        type=float,
        metavar="GAP",
        help="the relative gap that counts as converged (default: 1e-8; 1e-6 for pair and "
        "gradient)",
    )
    sub.add_argument(
        "--max-panels", type=int, metavar="N", help="the most time panels in the solver's table"
    )


def method(sub: Any) -> None:
    sub.add_argument(
        "--method",
        choices=("auto", "paper", "gradient"),
        default="auto",
        help="default: auto, which is fast and certified",
    )
    sub.add_argument(
        "--cost-tolerance",
        type=float,
        default=0.01,
        metavar="X",
        help="the paper method's, on the average cost (default: 0.01)",
    )
    sub.add_argument(
        "--rate-tolerance",
        type=float,
        default=0.01,
        metavar="X",
        help="the paper method's, on the rate (default: 0.01)",
    )
    sub.add_argument(
        "--steps",
        type=int,
        default=1000,
        help="the most steps of the gradient method (default: 1000)",
    )


def given_policy(sub: Any) -> Any:
    group = sub.add_mutually_exclusive_group(required=True)
    group.add_argument(
        "--thresholds",
        nargs="+",
        metavar="AGE",
        help="1, N by estimate, or N*N row by row as [state, estimate]; inf for never",
    )
    group.add_argument("--intensity", type=float, help="of Poisson sampling")
    group.add_argument(
        "--policy-file", metavar="FILE", help="from aoii solve --output; it brings its own channel"
    )
    return group


def output(sub: Any, what: str) -> None:
    sub.add_argument("--output", "-o", metavar="FILE", help=what)


def plot(sub: Any, what: str) -> None:
    sub.add_argument("--plot", metavar="FILE", help=f"draw {what} (.png, .svg or .pdf)")


def log(sub: Any, unit: str, unit_required: bool) -> None:
    sub.add_argument(
        "log",
        metavar="LOG",
        help="delimited text, JSON, JSON lines, .xlsx or Parquet, perhaps compressed; - for "
        "standard input",
    )
    sub.add_argument("--unit", required=unit_required, help=unit)
    group = sub.add_argument_group("reading the log")
    group.add_argument(
        "--time",
        action="append",
        metavar="COLUMN",
        help="the time column; repeat it for a date and a time of day, or for year, month, day "
        "and so on",
    )
    group.add_argument("--state", metavar="COLUMN", help="the state column")
    group.add_argument("--device", metavar="COLUMN", help="the column that tells devices apart")
    group.add_argument("--end", metavar="COLUMN", help="the time at which each row's state ends")
    group.add_argument("--duration", metavar="COLUMN", help="how long each row's state lasts")
    group.add_argument("--gap-state", metavar="NAME", help="the state between intervals")
    group.add_argument(
        "--bins", nargs="+", metavar="EDGE", help="cut numeric readings into states at these values"
    )
    group.add_argument(
        "--where",
        action="append",
        metavar="COLUMN=VALUE",
        help="keep only these rows, or with != all others; may be repeated",
    )
    group.add_argument(
        "--carry", action="store_true", help="blanks and gaps between intervals keep the last state"
    )
    group.add_argument(
        "--ignore",
        action="append",
        metavar="COLUMN",
        help="a column that is not what its cells or its name suggest; may be repeated",
    )
    group.add_argument(
        "--sort", action="store_true", help="sort the rows by time, whatever their order suggests"
    )
    group.add_argument(
        "--missing",
        action="append",
        default=[],
        metavar="LABEL",
        help="a label that means the state is unknown; may be repeated",
    )
    group.add_argument(
        "--max-gap", metavar="SPAN", help="longer gaps count as offline, such as 10min"
    )
    group.add_argument(
        "--since",
        metavar="WHEN",
        help="drop the time before this: a time, or a share of the log such as 70%%",
    )
    group.add_argument("--until", metavar="WHEN", help="drop the time after this")
    group.add_argument(
        "--time-unit",
        metavar="UNIT",
        help="of numeric times, if it is not --unit; such as s or 30s",
    )
    group.add_argument("--time-format", metavar="FORMAT", help="such as '%%d.%%m.%%Y %%H:%%M'")
    group.add_argument(
        "--timezone", metavar="ZONE", help="of times without an offset, such as Europe/Rome"
    )
    order = group.add_mutually_exclusive_group()
    order.add_argument(
        "--day-first",
        dest="dayfirst",
        action="store_const",
        const=True,
        help="01/02/2024 is in February",
    )
    order.add_argument(
        "--month-first",
        dest="dayfirst",
        action="store_const",
        const=False,
        help="01/02/2024 is in January",
    )
    _file(group)
