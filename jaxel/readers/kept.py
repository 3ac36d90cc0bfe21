"""Keep the rows of a log whole, where clusters, models, segments or a guardrail need them."""

import re
from collections import defaultdict
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

import numpy as np

from jaxel._checks import Floats
from jaxel.bandits.data import BanditData
from jaxel.errors import InputError, JaxelError
from jaxel.readers.actions import MISSING, Actions
from jaxel.readers.cells import is_missing
from jaxel.readers.chunks import Account, Cells, listed, shown
from jaxel.readers.events import Events, chosen_actions, within_range
from jaxel.readers.log import Guardrail, Log
from jaxel.readers.options import Options
from jaxel.readers.screen import Screen
from jaxel.trials.features import Covariate
from jaxel.trials.trial import LOGGING, Trial

MOST_SEGMENTS = 100
FEWEST_UNITS = 10  # of a segment
_NO_VALUE = "(missing)"
_NO_ID = {"-", "N/A", "n/a", "None", "<NA>", "NaT"}  # beside those that are no label at all
_DATE = re.compile(r"\d{4}-\d\d-\d\d")


class Kept:
    """`check` reads a chunk's further columns, and `add` keeps the rows that proved usable."""

    def __init__(self, options: Options, actions: Actions) -> None:
        self._options, self._actions = options, actions
        self._labels: dict[str, Actions] = defaultdict(Actions)  # any column's labels, as codes
        self._labels["cluster"] = Actions(missing=_NO_ID)
        self._spellings: dict[int, str] = {}  # of the segments True and False, by code
        self._parts: dict[Any, list[np.ndarray]] = defaultdict(list)
        self._pending: dict[Any, np.ndarray] = {}

    def check(self, screen: Screen) -> None:
        options, cells, found = self._options, screen.chunk.cells, self._pending
        if options.cluster:
            found["cluster"] = self._labels["cluster"].codes(cells[options.cluster])
            screen.reject(
                found["cluster"] == MISSING,
                "missing cluster id",
                lambda _: f"the cluster id ({shown(options.cluster)}) is missing. Fill it in.",
            )
        if options.by:
            found["by"] = self._segment_codes(cells[options.by])
            if len(self._labels["by"].labels) > MOST_SEGMENTS:
                raise InputError(
                    f"{screen.account.name}: --by {shown(options.by)} has more than "
                    f"{MOST_SEGMENTS} values, such as {listed(self._labels['by'].labels[:3])}. "
                    "Give a column with a few segments, or group its values first."
                )
        if guardrail := options.guardrail:
            values = screen.column(guardrail.column, "guardrail")
            found["guardrail"] = within_range(screen, values, guardrail.range, "guardrail")
        for label, name in options.predictions.items():
            found["prediction", label] = screen.column(name, "prediction")
        for name in options.covariates:
            found["numbers", name], found["words", name] = self._covariate(screen, name)

    def add(self, screen: Screen, events: Events) -> None:
        options, (codes, _, counts) = self._options, events.logged
        for policy in options.policies if options.is_modelled else ():
            if policy.kind in ("action", "always"):
                self._pending["pick", policy.name] = chosen_actions(screen, policy, self._actions)
        columns = {key: values[screen.usable] for key, values in self._pending.items()}
        columns |= {"weights": events.weights, "rewards": events.rewards}
        columns |= {"counts": counts / (1 - events.pdrop), "events": counts}
        for key, values in (columns | ({} if codes is None else {"actions": codes})).items():
            self._parts[key].append(values[counts > 0])

    @property
    def cluster_size(self) -> float:
        """The mean size of an event's cluster."""
        if not self._options.cluster:
            return 1.0
        sizes = np.bincount(*(np.concatenate(self._parts[key]) for key in ("cluster", "events")))
        return float(sizes @ sizes / sizes.sum())

    def _segment_codes(self, cells: Cells) -> np.ndarray:
        """NA can be North America, so it is a segment apart from the empty cells."""
        segments = self._labels["by"]
        codes = segments.codes(cells)
        if isinstance(cells, list):
            spelt = [
                at for at in np.flatnonzero(codes == MISSING) if str(cells[at]).strip() == "NA"
            ]
            codes[spelt] = segments.code_of("NA") if spelt else MISSING
            for code, at in zip(*np.unique(codes, return_index=True), strict=True):
                if (word := str(cells[at]).strip()).lower() in ("true", "false"):
                    self._spellings.setdefault(code, word)
        return codes

    def _covariate(self, screen: Screen, name: str) -> Covariate:
        cells: Cells = screen.chunk.cells[name]
        # A column of words must not settle the decimal mark of the others, but may settle its own.
        reader = deepcopy(screen.numbers)
        reader.observe([cells])
        numbers = reader.read(cells)
        numbers[np.isinf(numbers)] = np.nan
        rest = [at for at in np.flatnonzero(np.isnan(numbers)).tolist() if not _is_gap(cells[at])]
        texts = [str(cells[at]).strip() for at in rest]
        doubtful = np.zeros(len(numbers), bool)
        readings = {text: (_days(text), reader.is_ambiguous(text)) for text in set(texts)}
        if rest:
            numbers[rest], doubtful[rest] = zip(*map(readings.__getitem__, texts), strict=True)
        screen.refuse_ambiguous(doubtful, name, "covariate")
        covariate = Covariate.of(numbers)
        rest = [at for at in rest if covariate.words[at]]
        labels = self._labels[f"words of {name}"]
        covariate.words[rest] = 2 + labels.codes([cells[at] for at in rest])
        return covariate

    def log(self, plain: Log, least_kept: float, account: Account) -> Log:
        """`plain` is the log as it would be without these columns."""
        options, like = self._options, plain.data
        columns = {key: np.concatenate(self._parts.pop(key)) for key in list(self._parts)}
        data = like._with(
            weights=columns["weights"],
            rewards=columns["rewards"],
            counts=columns["counts"] * least_kept,
            clusters=self._in_order(columns, "cluster") if options.cluster else None,
        )
        trial = self._trial(data, columns, account)
        whole = self._fitted(plain, trial, columns.get("guardrail"))
        if not options.by:
            return whole
        segments: dict[str, tuple[float, Log | str]] = {}
        labels = [*self._labels["by"].labels, _NO_VALUE]
        labels = [self._spellings.get(code, label) for code, label in enumerate(labels)]
        if (columns["by"] == MISSING).all():
            raise _empty(account, "the --by column", options.by)
        for code in sorted(np.unique(columns["by"]), key=lambda code: _rank(labels[code])):
            rows = np.flatnonzero(columns["by"] == code)
            part = Log(like, float(columns["events"][rows].sum()), {}, plain.lower_is_better)
            second = columns["guardrail"][rows] if options.guardrail else None
            try:
                _require_enough(data, rows)
                segments[labels[code]] = part.events, self._fitted(part, trial.at(rows), second)
            except JaxelError as error:
                cause = "Too small to answer" if isinstance(error, InputError) else "No answer"
                segments[labels[code]] = part.events, f"{cause}. {error}"
        return replace(whole, by=options.by, segments=segments)

    def _in_order(self, columns: dict[Any, np.ndarray], key: str) -> np.ndarray:
        """Codes that follow the labels, so that the order of the rows decides no fold."""
        labels = self._labels[key].labels
        return np.argsort(sorted(range(len(labels)), key=labels.__getitem__))[columns[key]]

    def _trial(self, data: BanditData, columns: dict[Any, np.ndarray], account: Account) -> Trial:
        options, actions = self._options, self._actions
        covariates = {}
        for name in options.covariates:
            covariates[name] = Covariate(columns["numbers", name], columns["words", name])
            if (covariates[name].words == 1).all():
                raise _empty(account, "the covariate", name)
        if unknown := set(options.predictions) - {None, *actions.labels}:
            raise InputError(
                f"--predictions names the action {listed(unknown)}, which is not among "
                f"{listed(sorted(actions.held))}. Spell it as the log does."
            )
        picks = [
            actions.as_logged(policy.name, columns["pick", policy.name])
            if ("pick", policy.name) in columns
            else LOGGING
            if policy.kind == "logging"
            else policy.actions
            for policy in options.policies
        ]
        return Trial(
            *(data, columns.get("actions"), actions.labels, picks, covariates),
            {label: columns["prediction", label] for label in options.predictions},
            *(options.estimate_propensity, options.max_weight),
            *(options.reward_model, options.propensity_model),
        )

    def _fitted(self, log: Log, trial: Trial, second: Floats | None) -> Log:
        data, assumptions, warnings, overlap = trial.fit()
        guardrail = None
        if (asked := self._options.guardrail) and second is not None:
            try:
                other = trial.data._with(rewards=second, reward_range=asked.range)
                other, _, doubts, _ = replace(trial, data=other, predictions={}).fit()
            except InputError as error:
                raise InputError(f"With the guardrail as the reward: {error}") from None
            warnings += [f"For the guardrail: {each}" for each in doubts if each not in warnings]
            guardrail = Guardrail(asked.column, other, asked.margin, asked.costs)
        return replace(
            log,
            data=data,
            assumptions=(*log.assumptions, *assumptions),
            warnings=(*log.warnings, *warnings, *data._cluster_doubts()),
            overlap=overlap,
            guardrail=guardrail,
        )


def _empty(account: Account, role: str, name: str) -> InputError:
    return InputError(
        f"{account.name}: {role} {shown(name)} has no value in any row. Check its name among "
        f"{listed(account.columns)}, or leave it out."
    )


def _days(text: str) -> float:
    """An ISO date or time as a number, or NaN."""
    if _DATE.match(text):
        with suppress(ValueError):
            time = datetime.fromisoformat(text)
            return time.replace(tzinfo=time.tzinfo or UTC).timestamp() / 86_400
    return np.nan


def _require_enough(data: BanditData, rows: np.ndarray) -> None:
    units = data.counts[rows].sum() if data.clusters is None else len(set(data.clusters[rows]))
    if units < FEWEST_UNITS:
        raise InputError(f"It has {units:g} {data._unit}(s), and needs {FEWEST_UNITS}.")
    for name, weights in zip(data.names, data.weights[rows].T, strict=True):
        if not weights.any():
            raise InputError(f"No action logged in it is one that {name!r} would take.")


def _is_gap(cell: Any) -> bool:
    """The word "none" can be a category."""
    if isinstance(cell, float | np.floating):
        return True
    return is_missing(cell) and not (isinstance(cell, str) and cell.strip().lower() == "none")


def _rank(label: str) -> tuple[bool, float, str]:
    """Numbers in their order, then words, then the rows with no value."""
    try:
        return False, float(label), label
    except ValueError:
        return label == _NO_VALUE, np.inf, label
