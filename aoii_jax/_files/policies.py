"""Saved policies: versioned, strict JSON."""

import math
from typing import Any

from aoii_jax._files.files import (
    PathLike,
    check_version,
    decode,
    json_text,
    parse_json,
    reading,
    write_atomically,
)
from aoii_jax._model.channels import channel_of
from aoii_jax._model.checks import positive
from aoii_jax._model.delay import Delay
from aoii_jax._model.errors import FileFormatError, InputError
from aoii_jax._model.kinds import ALL_KINDS, ESTIMATE, PACED, checked_policy, kind_of
from aoii_jax._model.penalty import Penalty, checked_penalty, departures, penalty_of
from aoii_jax._model.policies import SavedPolicy, check_one_problem
from aoii_jax._model.slots import Slots

_FORMAT = "aoii_jax.policy"
_PENALTY = "weights", "power", "grace", "cap"
# Version 2 adds penalties, an infinite mu and tuned policies, 3 adds slots, and 4 a delay of any
# law. A file gets the lowest version that can hold it.
_VERSION = 4


def save_policy(path: PathLike, solution: Any) -> None:
    """Write a solution, a tuned or a saved policy, with its state names, unit and predictions."""
    check_one_problem(solution)
    if getattr(solution, "states", None) is None or not hasattr(solution, "converged"):
        raise InputError("save_policy takes a solution with state names, as solve returns it")
    policy = checked_policy(solution, solution.states)
    penalty = checked_penalty(penalty_of(solution, None), solution.states)
    mu, version = channel_of(solution.mu).checked().stored
    content: dict[str, Any] = {
        "format": _FORMAT,
        "version": version,
        "states": solution.states,
        "unit": solution.unit,
        "mu": mu,
        "budget": solution.budget,
        "price": solution.price,
        "policy": {"kind": kind_of(policy).name, **policy._asdict()},
        "predicted": {"mean_aoii": solution.mean_aoii, "rate": solution.rate},
        "converged": bool(solution.converged),
    }
    if penalty and departures(penalty):
        content["penalty"] = stored_penalty(penalty)
        content["predicted"]["mean_penalty"] = solution.mean_penalty
    if (fallback := getattr(solution, "fallback", None)) is not None:
        content["fallback"] = fallback
    if content.keys() & {"penalty", "fallback"} or kind_of(policy) is PACED:
        content["version"] = max(version, 2)
    write_atomically(path, json_text(content, indent=1) + "\n")


def stored_penalty(penalty: Penalty | None) -> dict[str, Any] | None:
    """The arguments that make the penalty."""
    return {name: getattr(penalty, name) for name in _PENALTY} if penalty else None


def load_policy(path: PathLike) -> SavedPolicy:
    """Read what `save_policy` or a command's `--output` wrote. It needs no JAX."""
    with reading(path) as data:
        content = parse_json(decode(data))
        if not isinstance(content, dict) or content.get("format") != _FORMAT:
            raise FileFormatError("this is not a saved policy; write one with aoii solve --output")
        check_version(content.get("version"), _VERSION)
        try:
            return _saved(content)
        except KeyError as error:
            raise FileFormatError(f"the policy file is damaged: it lacks {error}") from None
        except (TypeError, ValueError, OverflowError) as error:
            raise FileFormatError(f"the policy file is damaged: {error}") from None


def _saved(content: dict[str, Any]) -> SavedPolicy:
    states, unit, fields = content["states"], content["unit"], content["policy"]
    if not isinstance(states, list) or not all(isinstance(name, str) for name in states):
        raise ValueError("the states must be a list of names")
    if len(set(states)) != len(states) or len(states) < 2:
        raise ValueError("there must be at least 2 states, with different names")
    if not isinstance(unit, str | None) or not isinstance(content["converged"], bool):
        raise ValueError("the unit must be text, and converged true or false")
    kind = ALL_KINDS.get(fields["kind"], ESTIMATE).holder
    policy = checked_policy(kind._make(_numbers(fields[name]) for name in kind._fields), states)
    if kind_of(policy).name != fields["kind"]:
        raise ValueError("the shape of the thresholds does not fit the kind of policy")

    def number(name: str, value: Any, **allowed: bool) -> float:
        return positive(name, _numbers(value), **allowed)

    budget, price = content["budget"], content["price"]
    if (budget is None) == (price is None):
        raise ValueError("it must have either a budget or a price")
    predicted, penalty = content["predicted"], content.get("penalty")
    if penalty is not None:
        penalty = checked_penalty(Penalty(*(_numbers(penalty[name]) for name in _PENALTY)), states)
    fallback = content.get("fallback")
    mean = predicted["mean_aoii" if penalty is None else "mean_penalty"]
    return SavedPolicy(
        policy=policy,
        states=tuple(states),
        unit=unit,
        mu=channel_of(_mu(content["mu"])).checked().mu,
        budget=None if budget is None else number("the budget", budget, infinite=True),
        price=None if price is None else number("the price", price, zero=True),
        mean_aoii=number("the mean AoII", predicted["mean_aoii"], zero=True),
        rate=number("the rate", predicted["rate"], zero=True),
        converged=content["converged"],
        mean_penalty=number("the mean penalty", mean, zero=True),
        penalty=penalty,
        fallback=None if fallback is None else number("the fallback", fallback, zero=True),
    )


def _mu(stored: Any) -> Any:
    if not isinstance(stored, dict):
        return _numbers(stored)
    if "mean" in stored:
        return Delay(*(_numbers(stored[name]) for name in ("mean", "shape", "weights")))
    return Slots(_numbers(stored["success"]), stored["timing"], _numbers(stored["slot"]))


def _numbers(value: Any) -> Any:
    if isinstance(value, list):
        return [_numbers(item) for item in value]
    if value == "inf":
        return math.inf
    if value is None or type(value) in (int, float):
        return value
    raise ValueError(f"{value!r:.40} is not a number")
