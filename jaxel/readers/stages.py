"""Short trajectories: one row has an action in each of a few stages, and one reward at the end.

Each stage is read and checked as a log of its own. A row's weight is then the product of its
weights in all the stages.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxel._checks import ROUNDING
from jaxel.bandits.data import BanditData
from jaxel.display.quoting import shown
from jaxel.errors import InputError
from jaxel.readers.log import Log
from jaxel.readers.options import Options, as_text, one_or_by_action
from jaxel.readers.policies import PolicySpec, as_policies

_ASSUMPTION = (
    "A row's weight is the product of its {} stages' weights, and so is its bound unless one is "
    "given. Each stage's propensity is the chance of its action, given all that came before."
)


class Stage(NamedTuple):
    action: str | None
    propensity: Mapping[str | None, str]
    policies: list[PolicySpec]


def stages_of(action: Any, propensity: Any, policy: Any) -> list[Stage]:
    """Split the arguments by stage: one stage, unless `action` or `propensity` is a list."""
    lengths = [len(each) for each in (action, propensity) if isinstance(each, list | tuple)]
    if not lengths:
        return [_stage(action, propensity, [policy] * (policy is not None))]
    count = max(*lengths, 1)
    actions = _one_a_stage([None] * count if action is None else action, count, "--action")
    propensities = _one_a_stage(propensity, count, "--propensity")
    named = {}
    for name, spec in _by_name(policy):
        if isinstance(spec, str) and as_policies(spec)[0].kind in ("logging", "uniform", "always"):
            spec = [spec] * count
        if name in named:
            raise InputError(f"Two policies have the name {shown(name)}. Give each one once.")
        named[name] = _one_a_stage(spec, count, f"The policy {shown(name)}")
    return [
        _stage(actions[at], propensities[at], {name: specs[at] for name, specs in named.items()})
        for at in range(count)
    ]


def _stage(action: Any, propensity: Any, policies: Any) -> Stage:
    chances = one_or_by_action(propensity, "--propensity")
    return Stage(as_text(action, "--action"), chances, as_policies(policies))


def _by_name(policy: Any) -> list[tuple[str, Any]]:
    if isinstance(policy, Mapping):
        return [(str(name), spec) for name, spec in policy.items()]
    named = []
    for spec in policy if isinstance(policy, list | tuple) else [policy] * (policy is not None):
        if isinstance(spec, Mapping):
            named += _by_name(spec)
        else:
            named.append((", then ".join(each.name for each in as_policies(spec)), spec))
    return named


def _one_a_stage(given: Any, count: int, what: str) -> Sequence[Any]:
    if not isinstance(given, list | tuple) or len(given) != count:
        raise InputError(
            f"{what} is {shown(given)}, but the trajectory has {count} stage(s). Give a list with "
            "one entry for each stage. A policy is then such as {'new': ['always:A', 'p2']}."
        )
    return given


def by_stage(options: Options, stages: list[Stage]) -> list[Options]:
    """The options with which to read each stage.

    The stages' weights are multiplied row by row, so every stage must keep the same rows. Setting
    `roles_in_stages` makes each read the same columns, and leave its rows unmerged.
    """
    if options.is_modelled or options.is_ratio or options.skip_bad_rows or options.has("weight"):
        raise InputError(
            "A trajectory takes no model, --weight, --per, --sample-weight or --skip-bad-rows. "
            "Leave those out, or give each row's whole weight as --weight, with no stages."
        )
    each = [replace(options, **stage._asdict(), max_weight={}) for stage in stages]
    roles: dict[str, str] = {}
    for number, one in enumerate(each, 1):
        for name, role in one.roles.items():
            is_shared = all(other.roles.get(name) == role for other in each)
            roles.setdefault(name, role if is_shared else f"in stage {number}, {role}")
    return [replace(one, roles_in_stages=roles) for one in each]


def trajectories(logs: Sequence[Log], max_weight: Mapping[str, float]) -> Log:
    """Combine the stages' logs into one, whose weights are the products of theirs."""
    first, data = logs[0], _product([log.data for log in logs], max_weight)
    segments = {}
    for value, (events, _) in first.segments.items():
        parts: list[Any] = [log.segments[value][1] for log in logs]
        reasons = [part for part in parts if isinstance(part, str)]
        segments[value] = events, reasons[0] if reasons else trajectories(parts, max_weight)
    guardrail = first.guardrail
    if guardrail:
        second = guardrail.data._with(weights=data.weights, weight_bounds=data.weight_bounds)
        guardrail = replace(guardrail, data=second)
    own = (f"Stage {n}: {text}" for n, log in enumerate(logs, 1) for text in log.assumptions)
    return replace(
        first,
        data=data,
        assumptions=(_ASSUMPTION.format(len(logs)), *own),
        warnings=tuple(dict.fromkeys(text for log in logs for text in log.warnings)),
        segments=segments,
        guardrail=guardrail,
    )


def _product(stages: list[BanditData], max_weight: Mapping[str, float]) -> BanditData:
    first, bounds = stages[0], np.prod([each.weight_bounds for each in stages], axis=0)
    bounds[:, 1] = list(map(max_weight.get, first.names, bounds[:, 1]))
    weights = np.prod([each.weights for each in stages], axis=0)
    for name, most, bound in zip(first.names, weights.max(axis=0), bounds[:, 1], strict=True):
        if most > bound * (1 + ROUNDING):
            raise InputError(
                f"A trajectory's weight under {shown(name)} is {most:.12g}, above --max-weight "
                f"{bound:.12g}. Raise that to the largest product of the stages' weights."
            )
    data = first._with(weights=weights, weight_bounds=bounds)
    is_given = np.isin(first.names, list(max_weight))[bounds[:, 0] < 1].all()
    vars(data)["_inferred_bounds"] = not is_given and any(each._inferred_bounds for each in stages)
    return data
