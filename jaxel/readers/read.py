"""`read_log`: from any source and the user's options to a `Log`."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from jaxel._checks import check_number
from jaxel._keywords import errors_as_called
from jaxel.display.quoting import listed, shown
from jaxel.errors import InputError
from jaxel.readers import dsjson, vw_text
from jaxel.readers.build import build_log
from jaxel.readers.chunks import Constant
from jaxel.readers.formats import FORMATS, VW_FORMATS, Opened, open_table
from jaxel.readers.log import Log
from jaxel.readers.options import (
    Options,
    SecondOutcome,
    as_names,
    as_text,
    as_texts,
    checked_max_weight,
    checked_reward_range,
    one_or_by_action,
)
from jaxel.readers.policies import as_policies
from jaxel.readers.policy_file import PolicyFile, open_policy
from jaxel.readers.stages import by_stage, stages_of, trajectories
from jaxel.trials.models import checked_estimator


@errors_as_called
def read_log(
    source: Any,
    *,
    policy: str | Mapping[str, Any] | Sequence[Any] | None = None,
    reward: str | None = None,
    propensity: str | float | Mapping[Any, str | float] | Sequence[Any] | None = None,
    weight: str | Sequence[str] | None = None,
    action: str | Sequence[str] | None = None,
    count: str | None = None,
    max_weight: float | Mapping[str, float] | None = None,
    reward_range: ArrayLike = (0, 1),
    costs: bool = False,
    skip_bad_rows: bool = False,
    format: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    show_progress: bool = True,
    cluster: str | None = None,
    covariates: Sequence[str] | None = None,
    estimate_propensity: bool = False,
    reward_model: Any = None,
    propensity_model: Any = None,
    predictions: str | Mapping[Any, str] | None = None,
    by: str | None = None,
    guardrail: str | None = None,
    guardrail_margin: float = 0,
    guardrail_range: ArrayLike = (0, 1),
    guardrail_costs: bool = False,
    trials: str | None = None,
    per: str | None = None,
    sample_weight: str | None = None,
    categorical: Sequence[str] | None = None,
    assume: Sequence[str] | None = None,
) -> Log:
    """Read a log. Each option but `show_progress` is also a flag of `jaxel evaluate`.

    Args:
        source: A file or a Parquet folder, `"-"` for standard input, an open file, or a pandas or
            Polars frame.
        policy: One target policy or several, the baseline first. Each is a column of the policy's
            probability of the logged action, `"logging"`, `"uniform:K"`, `"always:ACTION"`,
            `"action:COLUMN"` (chosen actions), `"pi_*"` (a column for each action), `"file:PATH"`,
            or another form of `docs/logs.md`. A dictionary names its policies, which may be arrays
            of the probability of the logged action, or of every action.
        reward: The column of rewards. Vowpal Wabbit's formats need neither this nor `propensity`.
        propensity: The column of the logging policy's probability of the logged action, or one
            number for all rows, such as 0.5 or "1/3"; or a dictionary of those by action.
        weight: Columns of ready-made importance weights. Each adds a policy, listed last.
        action: The column of logged actions, for policies that choose among them, and to check
            the propensities against. For a short trajectory, `action` and `propensity` are lists
            with one entry a stage, and so is each policy: `{"new": ["always:A", "p2"]}`.
        count: The column that says how many events each row stands for.
        max_weight: The largest weight that could occur, for every policy but `"logging"`, or
            a dictionary by policy. By default it is inferred from the propensities.
        reward_range: The least and the greatest possible reward or cost, or `"observed"`.
        costs: The rewards are costs: they stay as they are, and lower is better.
        skip_bad_rows: Count and leave out damaged rows, which otherwise are an error.
        format: csv, tsv, jsonl, parquet, xlsx, dsjson, cb, cb_adf or slates. By default, detected.
        sheet: The worksheet, where several could be the log.
        decimal: The decimal mark, `"."` or `","`, where the file leaves it in doubt.
        show_progress: Show progress on standard error when reading takes a while.
        cluster: The column of ids. Rows that share one are not independent.
        covariates: Columns known before the action, for a cross-fitted reward model.
        estimate_propensity: Fit the propensities from the covariates or, if there are none, use
            each action's share of the log. The estimates are then doubly robust.
        reward_model: A scikit-learn estimator, or its name, to replace the default ridge model.
        propensity_model: A scikit-learn classifier, or its name, to replace the default logit.
        predictions: Your own predicted rewards: a column, or a dictionary of columns by action.
        by: The column whose values split the log into segments. Each is also analysed on its own.
        guardrail: The column of a second outcome, which should not worsen.
        guardrail_margin: By how much the guardrail's mean may worsen, on its own scale.
        guardrail_range: As `reward_range`, for the guardrail.
        guardrail_costs: Lower is better for the guardrail.
        trials: The column of each row's number of independent trials. `reward` counts successes.
        per: The column of denominators, such as visits. A value is then Σ reward / Σ denominator.
        sample_weight: The column of survey weights. They reweight the mean, and add no events.
        categorical: The covariates that are categories, though they look like numbers.
        assume: The names of checks whose failure is to be noted in the result, and not raised as
            an error. A failed check's error gives its name.

    >>> import io
    >>> text = io.StringIO("click,p\\n1,0.25\\n0,0.75\\n0,0.75\\n")
    >>> read_log(text, reward="click", propensity="p", policy="uniform:2").data
    BanditData(3 events in 2 rows; weights of 'uniform' in [0, 2]; rewards in [0, 1])
    """
    stages = stages_of(action, propensity, policy)
    weighed = as_policies([f"weight:{name}" for name in as_texts(weight, "--weight")])
    policies = stages[0].policies + weighed
    for each in (each for stage in stages for each in stage.policies):
        ours, theirs = (getattr(one, "index", ...) for one in (source, each.source))
        if hasattr(ours, "equals") and hasattr(theirs, "equals") and not ours.equals(theirs):
            raise InputError(
                f"The policy {shown(each.name)} has another index than the frame. Reindex it, or "
                "give its .to_numpy() to match the rows by order."
            )
    options = Options(
        policies,
        as_text(reward, "--reward"),
        stages[0].propensity,
        checked_max_weight(max_weight, policies),
        checked_reward_range(reward_range),
        bool(costs),
        bool(skip_bad_rows),
        assume,
        action=stages[0].action,
        count=as_text(count, "--count"),
        trials=as_text(trials, "--trials"),
        per=as_text(per, "--per"),
        sample_weight=as_text(sample_weight, "--sample-weight"),
        decimal=decimal,
        cluster=as_text(cluster, "--cluster"),
        covariates=as_names(covariates, "--covariates"),
        categorical=as_names(categorical, "--categorical"),
        predictions={k: str(v) for k, v in one_or_by_action(predictions, "--predictions").items()},
        estimate_propensity=bool(estimate_propensity),
        reward_model=checked_estimator(reward_model, "--reward-model"),
        propensity_model=checked_estimator(propensity_model, "--propensity-model"),
        by=as_text(by, "--by"),
        guardrail=_second_outcome(guardrail, guardrail_range, guardrail_margin, guardrail_costs),
    )
    if format is not None and (format := str(format).lower()) not in FORMATS:
        raise InputError(f"--format is {shown(format)}. Give one of {', '.join(FORMATS)}.")
    sheet = as_text(sheet, "--sheet")
    open_log = partial(open_table, source, format, sheet=sheet, show_progress=show_progress)
    if len(stages) == 1:
        return _read(source, open_log, options)
    if (rewind := _rewinder(source)) is None:
        raise InputError("A trajectory is read once a stage, and a pipe cannot be. Give a file.")
    logs = []
    for stage in by_stage(options, stages):
        rewind()
        logs.append(_read(source, open_log, stage))
    return trajectories(logs, options.max_weight)


def _second_outcome(column: Any, limits: Any, margin: Any, costs: Any) -> SecondOutcome | None:
    limits = checked_reward_range(limits, "--guardrail-range")
    margin = check_number(margin, "--guardrail-margin", least=0)
    if name := as_text(column, "--guardrail"):
        return SecondOutcome(name, limits, margin, bool(costs))
    if margin or costs or limits != (0, 1):
        raise InputError("The guardrail has settings but no column. Give --guardrail COLUMN.")
    return None


def _read(
    source: Any,
    open_log: Callable[[], AbstractContextManager[Opened]],
    given: Options,
    flipped: frozenset[str] = frozenset(),
) -> Log:
    """Read the log, together with any policies that are in files or arrays of their own.

    A policy file's first line, such as `0,1`, may be a header or a row, so the reader guesses. If
    reading fails, and the opposite guess would give the file one row for each event, the log is
    read again, unless the log or that file is a pipe. `flipped` names the policies for which the
    guess is reversed.
    """
    rewind = _rewinder(source)
    with open_log() as opened, ExitStack() as stack:
        options = (_for_vw if opened.format in VW_FORMATS else _for_table)(given, opened)
        wanted, files = list(options.roles), {}
        beside = {one.name: one for one in options.policies if one.kind == "file"}
        for name, policy in beside.items():
            table = stack.enter_context(open_policy(policy))
            files[name] = PolicyFile(table, policy, options.decimal, name in flipped)
        try:
            return build_log(opened.chunks(wanted), opened.account, options, files)
        except InputError:
            names = [
                name for name in files if files[name].in_doubt and _rewinder(beside[name].source)
            ]
            if not names or rewind is None:
                raise
            rewind()
            with open_log() as again:
                events = sum(len(chunk.places) for chunk in again.chunks(wanted))
            if not (names := [name for name in names if files[name].fits_if_flipped(events)]):
                raise
    rewind()
    return _read(source, open_log, given, flipped.union(names))


def _rewinder(source: Any) -> Callable[[], object] | None:
    """A function that rewinds `source` to be read again, or None if it is a pipe."""
    if isinstance(source, str | os.PathLike):
        path = os.path.expanduser(source)
        return (lambda: None) if os.path.isfile(path) or os.path.isdir(path) else None
    if not callable(getattr(type(source), "read", None)):
        return lambda: None
    try:
        return partial(source.seek, source.tell()) if source.seekable() else None
    except (AttributeError, OSError, ValueError):
        return None


def _for_table(options: Options, opened: Opened) -> Options:
    needs = {
        "--reward, the column of rewards": options.reward is None,
        "--propensity, the column of the logging policy's probabilities or one number for all "
        "(if they are not known, --estimate-propensity)": options.needs_propensity
        and not options.propensity,
        "--action, the column of logged actions": options.action is None and options.needs_action,
    }
    if missing := [flag for flag, is_missing in needs.items() if is_missing]:
        first = next(opened.chunks(None), None)
        columns = f" Its columns are {listed(first.cells)}." if first and first.cells else ""
        raise InputError(
            f"{opened.account.name} is a table ({opened.format}), so give "
            f"{'; and '.join(missing)}.{columns}"
        )
    if any(policy.kind == "uniform" and not policy.actions for policy in options.policies):
        raise InputError(
            f"{opened.account.name} ({opened.format}) does not say how many actions there are. "
            "Give --policy uniform:K, with K that number."
        )
    return options


def _for_vw(options: Options, opened: Opened) -> Options:
    """Check the options for a Vowpal Wabbit log, and fill in its cost and propensity fields."""
    is_json = opened.format == "dsjson"
    costs = (dsjson.COST, dsjson.REAL_COST) if is_json else (vw_text.COST,)
    probability = dsjson.PROBABILITY if is_json else vw_text.PROBABILITY
    opening = f"{opened.account.name} is in Vowpal Wabbit's {opened.format} format"
    cost, propensity = (
        (options.reward or costs[0]).lower(),
        options.propensity.get(None, probability),
    )
    overruled = (
        options.roles_in_stages
        or options.action
        or options.estimate_propensity
        or set(options.propensity) - {None}
    )
    if cost not in costs or propensity.lower() != probability or overruled:
        raise InputError(
            f"{opening}, which defines its own cost, propensity and action. Leave out --reward, "
            "--propensity, --estimate-propensity and --action, or name the right format with "
            "--format."
        )
    options = replace(
        options, reward=cost, propensity={None: probability}, negate=not options.costs
    )
    named = set(options.roles) - {cost, probability}
    if not is_json and any(not isinstance(name, Constant) for name in named):
        raise InputError(
            f"{opening}, which has no columns. Give --policy logging, uniform:K, always:ACTION or "
            "file:PATH, and no option that names a column."
        )
    return options
