"""Handle the options that need unmerged rows: clusters, models, ratios, segments, a guardrail."""

import zlib
from collections import defaultdict
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

import numpy as np

from jaxel.bandits.data import BanditData
from jaxel.claims import Claims
from jaxel.display.quoting import listed, shown
from jaxel.errors import InputError, JaxelError
from jaxel.readers.actions import MISSING, Actions, Events, Labels
from jaxel.readers.cells import action_label, is_missing
from jaxel.readers.checks.evidence import DATE, SEED
from jaxel.readers.chunks import Account
from jaxel.readers.headers import matches
from jaxel.readers.log import Guardrail, Log
from jaxel.readers.options import Options
from jaxel.readers.policies import PolicySpec
from jaxel.readers.screen import Screen
from jaxel.readers.tally import rows_of
from jaxel.trials.features import Covariate
from jaxel.trials.ratios import fit_ratio
from jaxel.trials.trial import LOGGING, Fitted, Trial

MOST_SEGMENTS = 100
FEWEST_UNITS = 10  # a segment needs this many events, or clusters, to get an answer
_NO_VALUE = "(missing)"
# These cluster ids count as missing, in addition to the cells that `action_label` takes for
# missing.
_NO_ID = {"-", "N/A", "n/a", "None", "<NA>", "NaT"}


class Kept:
    """Reads the extra columns of a log whose rows are kept unmerged, and fits models to it.

    `columns` reads each chunk's clusters, segments, predictions and covariates. Once all the chunks
    are read, `log` fits the models.
    """

    def __init__(self, options: Options, actions: Actions, claims: Claims) -> None:
        self._options, self._actions, self._claims = options, actions, claims
        self._labels: dict[str, Labels] = defaultdict(Labels)  # one for each column of labels
        self._labels["cluster"] = Labels(missing=_NO_ID)
        # `action_label` turns True and False into 1 and 0. This keeps the file's own spelling for
        # each such segment code, to name the segment in the results.
        self._spellings: dict[int, str] = {}

    def columns(self, screen: Screen) -> Events:
        options, cells = self._options, screen.chunk.cells
        found: Events = {}
        if options.cluster:
            found["cluster"] = self._labels["cluster"].codes(cells[options.cluster])
            screen.reject(
                found["cluster"] == MISSING,
                "missing cluster id",
                lambda _: f"the cluster id ({shown(options.cluster)}) is missing. Fill it in.",
            )
        if options.by:
            found["by"] = cells[options.by].mapped(self._segment, np.intp)
            if len(self._labels["by"].labels) > MOST_SEGMENTS:
                raise InputError(
                    f"{screen.account.name}: --by {shown(options.by)} has more than "
                    f"{MOST_SEGMENTS} values, such as {listed(self._labels['by'].labels[:3])}. "
                    "Give a column with a few segments, or group its values first."
                )
        for label, name in options.predictions.items():
            found["prediction", label] = screen.column(name, "prediction")
        for name in options.covariates:
            found["numbers", name], found["words", name] = self._covariate(screen, name)
        return found

    def _segment(self, cell: Any) -> int:
        """A cell's segment code. NA may be North America, so here it is not a missing value."""
        word = str(cell).strip()
        code = self._labels["by"].code_of("NA" if word == "NA" else action_label(cell))
        if word.lower() in ("true", "false"):
            self._spellings.setdefault(code, word)
        return code

    def _covariate(self, screen: Screen, name: str) -> Covariate:
        cells, options = screen.chunk.cells[name], self._options
        # The number reader infers the file's decimal mark from the cells that it sees. Use a copy,
        # so that a covariate's cells cannot change how the other columns are read.
        reader = deepcopy(screen.numbers)
        reader.observe([cells])
        # Quoted or text-typed cells mark a category, unless the source gives even rewards as text.
        # ISO dates still become numbers, unless --categorical names the column.
        is_text = cells.is_text and not screen.chunk.cells[str(options.reward)].is_text
        is_named = bool(matches(name, options.categorical))
        numbers = np.full(len(cells), np.nan) if is_text or is_named else reader.read(cells)
        numbers[np.isinf(numbers)] = np.nan
        if len(rest := np.flatnonzero(np.isnan(numbers))) and not is_named:
            unread = cells.take(rest)
            numbers[rest] = unread.mapped(_days, float)
            doubtful = np.zeros(len(cells), bool)
            doubtful[rest] = unread.mapped(reader.is_ambiguous) & (not is_text)
            screen.refuse_ambiguous(doubtful, name, "covariate")
        covariate, rest = Covariate.of(numbers), np.flatnonzero(np.isnan(numbers))
        words, labels = cells.take(rest), self._labels[f"words of {name}"]
        covariate.words[rest] = np.where(words.mapped(_is_gap), 1, 2 + labels.codes(words))
        return covariate

    def log(self, plain: Log, events: Events, account: Account) -> Log:
        """Fit the models to the log `plain`, which has none yet, and again in each segment."""
        options, data = self._options, plain.data
        trial = self._trial(data, events, account)
        whole = self._fitted(plain, trial, events, self._claims)
        if not options.by:
            return whole
        segments: dict[str, tuple[float, Log | str]] = {}
        labels = [*self._labels["by"].labels, _NO_VALUE]
        labels = [self._spellings.get(code, label) for code, label in enumerate(labels)]
        if (events["by"] == MISSING).all():
            raise _empty(account, "the --by column", options.by)
        for code in sorted(np.unique(events["by"]), key=lambda code: _rank(labels[code])):
            rows, claims = np.flatnonzero(events["by"] == code), Claims(options.assume)
            part = Log(data, float(events["events"][rows].sum()), {}, plain.lower_is_better)
            try:
                _require_enough(data, rows)
                found: Log | str = self._fitted(part, trial.at(rows), rows_of(events, rows), claims)
            except JaxelError as error:
                found = f"No answer. {error}"
            segments[labels[code]] = part.events, found
        return replace(whole, by=options.by, segments=segments)

    def _trial(self, data: BanditData, events: Events, account: Account) -> Trial:
        options, actions = self._options, self._actions
        covariates = {}
        for name in options.covariates:
            covariates[name] = Covariate(events["numbers", name], events["words", name])
            if (covariates[name].words == 1).all():
                raise _empty(account, "the covariate", name)
        # The segment and the survey weight may also have decided the action, so fit on them too.
        if options.estimate_propensity and covariates:
            if options.by and not matches(options.by, options.covariates):
                covariates[options.by] = Covariate(data.counts * np.nan, events["by"] + 2)
            if options.sample_weight:
                covariates[options.sample_weight] = Covariate.of(events["sample weight"])
        if unknown := set(options.predictions) - {None, *actions.labels}:
            raise InputError(
                f"--predictions names the action {listed(unknown)}, which is not among "
                f"{listed(sorted(actions.logged))}. Spell it as the log does."
            )
        picks = [self._picks(policy, events) for policy in options.policies]
        return Trial(
            *(data, events.get("action"), actions.labels, picks, covariates),
            {label: events["prediction", label] for label in options.predictions},
            *(options.estimate_propensity, max(options.max_weight.values(), default=None)),
            *(options.reward_model, options.propensity_model, self._keys(events)),
        )

    def _keys(self, events: Events) -> np.ndarray:
        """Hash each row's content to a number in [0, 1], which decides its cross-fitting fold.

        The folds then depend neither on the order of the rows nor on the names of the clusters.
        """
        labels: dict[Any, list[str]] = {
            ("words", name): ["", "", *self._labels[f"words of {name}"].labels]
            for name in self._options.covariates
        }
        labels = {"action": self._actions.labels, "by": self._labels["by"].labels, **labels}
        keys = np.zeros(len(events["reward"]), np.uint64)
        for key, values in events.items():
            if key == "by" and not self._options.estimate_propensity:
                # With known propensities, skip the segment column, so that a segment gets the same
                # folds as it would if it were read as a log of its own.
                continue
            if key in labels:
                values = np.array(
                    [zlib.crc32(ascii(each).encode()) for each in [*labels[key], ""]]
                )[values]
            elif key in ("count", "events", "cluster") or key[0] in ("pick", "chance"):
                continue
            keys = (keys ^ values.astype(np.float32).view(np.uint32)) * np.uint64(SEED)
            keys ^= keys >> np.uint64(29)
        return keys / 2.0**64

    def _picks(self, policy: PolicySpec, events: Events) -> Any:
        if ("pick", policy.name) in events:
            return self._actions.as_logged(policy.name, events["pick", policy.name])
        chances = {key[2]: events[key] for key in events if key[:2] == ("chance", policy.name)}
        return LOGGING if policy.kind == "logging" else chances or policy.actions

    def _fitted(self, log: Log, trial: Trial, events: Events, claims: Claims) -> Log:
        def fit(trial: Trial) -> Fitted:
            ones = np.ones(len(trial.data.counts))
            sizes = events.get("denominator", ones), events.get("sample weight", ones)
            fitted = fit_ratio(trial, *sizes) if self._options.is_ratio else trial.fit()
            claims.hold(fitted.findings)
            return fitted

        data, assumptions, _, overlap, _ = fit(trial)
        if asked := self._options.guardrail:
            try:
                changes = {"reward_range": asked.range, "lower_is_better": asked.costs}
                other = trial.data._with(rewards=events["guardrail"], **changes)
                other = fit(replace(trial, data=other, predictions={})).data
            except InputError as error:
                raise InputError(f"With the guardrail as the reward: {error}") from None
            log = replace(log, guardrail=Guardrail(asked.column, other, asked.margin, asked.costs))
        return replace(
            log, data=data, assumptions=(*log.assumptions, *assumptions), overlap=overlap
        )


def _empty(account: Account, role: str, name: str) -> InputError:
    return InputError(
        f"{account.name}: {role} {shown(name)} has no value in any row. Check its name among "
        f"{listed(account.columns)}, or leave it out."
    )


def _days(cell: Any) -> float:
    """An ISO date, with or without a time, as days since 1970. NaN for any other cell."""
    if DATE.match(text := str(cell).strip()):
        with suppress(ValueError):
            time = datetime.fromisoformat(text)
            return time.replace(tzinfo=time.tzinfo or UTC).timestamp() / 86_400
    return np.nan


def _require_enough(data: BanditData, rows: np.ndarray) -> None:
    units = data.counts[rows].sum() if data.clusters is None else len(set(data.clusters[rows]))
    if units < FEWEST_UNITS:
        raise InputError(f"Too small: it has {units:g} {data._unit}(s), and needs {FEWEST_UNITS}.")
    for name, weights in zip(data.names, data.weights[rows].T, strict=True):
        if not weights.any():
            raise InputError(f"No action logged in it is one that {name!r} would take.")


def _is_gap(cell: Any) -> bool:
    """Whether a covariate's cell is missing or infinite. The word "none" counts as a category."""
    if str(cell).lstrip("-") == "inf":
        return True
    return is_missing(cell) and not (isinstance(cell, str) and cell.strip().lower() == "none")


def _rank(label: str) -> tuple[bool, float, str]:
    """A sort key for segment labels: numbers in order, then words, then "(missing)"."""
    try:
        return False, float(label), label
    except ValueError:
        return label == _NO_VALUE, np.inf, label
