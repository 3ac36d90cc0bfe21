"""Fit reward and propensity models to a `Trial`, a table of events, and return `BanditData`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from jaxel._checks import Floats
from jaxel.bandits.data import BanditData
from jaxel.bandits.merging import sums_by
from jaxel.claims import Finding
from jaxel.display.tables import format_number
from jaxel.errors import InputError
from jaxel.trials.codes import as_categories
from jaxel.trials.features import Covariate, Features
from jaxel.trials.models import FOLDS, TrainingRows, fit_propensities, fit_rewards

# With more actions than the first limit, or more rows × actions than the second, one reward model
# serves all the actions. Estimated propensities and predictions by action are then refused.
MOST_ACTIONS, _MOST_PREDICTIONS = 100, 50_000_000
LOGGING = "logging"
# Overlap is poor if, in more than this share of the events, a policy's action has a fitted
# propensity near 0.
_THIN_SHARE = 0.05
_UNBALANCED = 3.5  # `_check_balance` fails at this many standard errors
# With fewer rows than this, a covariate could match the reward or the action by chance, so
# `_refuse_leaks` does not test it.
_FEW_ROWS = 20


class Fitted(NamedTuple):
    data: BanditData
    assumptions: list[str]
    findings: list[Finding]
    overlap: dict[str, dict[str, float]]
    rows: Any = slice(None)  # the trial's row that each row of `data` comes from


@dataclass(frozen=True)
class Trial:
    """A log's events, with the actions, covariates and settings that its models need.

    Attributes:
        data: The rows. If `estimate` is set, its weights are the policies' probabilities of the
            logged actions.
        actions: Each row's logged action, as an index into `labels`.
        picks: For each policy: its action in each row, a dictionary of its chances by action,
            the K of a uniform policy, `LOGGING`, or None where only its probability of the logged
            action is known.
        predictions: The user's own predicted rewards, by action label. The label None serves
            every action that has no entry.
        estimate: Whether the propensities are to be estimated.
        keys: A hash in [0, 1) of each row's content, which orders the rows for cross-fitting.
    """

    data: BanditData
    actions: np.ndarray | None = None
    labels: Sequence[str] = ()
    picks: Sequence[Any] = ()
    covariates: Mapping[str, Covariate] = field(default_factory=dict)
    predictions: Mapping[str | None, Floats] = field(default_factory=dict)
    estimate: bool = False
    max_weight: float | None = None
    reward_model: Any = None
    propensity_model: Any = None
    keys: Any = None

    def at(self, rows: np.ndarray, **changes: Any) -> "Trial":
        return replace(
            self,
            data=self.data._with(rows, **changes),
            actions=None if self.actions is None else self.actions[rows],
            keys=self.keys[rows],
            picks=[_at(pick, rows) for pick in self.picks],
            covariates={name: each.at(rows) for name, each in self.covariates.items()},
            predictions={label: each[rows] for label, each in self.predictions.items()},
        )

    def fit(self) -> Fitted:
        if not (self.covariates or self.predictions or self.estimate):
            return Fitted(self.data, [], [], {})
        trial, folds, rows = self._in_folds() if self.covariates else (self, None, slice(None))
        return _Fit(trial, folds).result()._replace(rows=rows)

    def _in_folds(self) -> tuple["Trial", np.ndarray, Any]:
        """Assign the rows to folds for cross-fitting.

        A row that stands for several events may be split across folds. So this returns the trial
        after splitting, each of its rows' folds, and the row of `self` that each came from. A
        cluster stays whole.

        Rows or clusters are sorted by their rarest action and dealt to the folds in turn. But if
        there are no clusters and any count is 2 or more, each whole event gets a random fold.
        """
        data, generator = self.data, np.random.default_rng(0)
        units = np.arange(len(data.counts)) if data.clusters is None else data.clusters
        actions = 0 * units if self.actions is None else self.actions
        labels = np.array([*self.labels, ""])[: actions.max() + 1]
        rarity = np.lexsort([labels, np.bincount(actions, data.counts).round(6)]).argsort()
        units = np.unique_inverse(units)[1]
        rarest = np.full(units.max() + 1, len(rarity))
        np.minimum.at(rarest, units, rarity[actions])
        sizes = np.bincount(units, data.counts)
        order = np.lexsort(
            [sizes, (np.bincount(units, data.counts * self.keys) / sizes).round(9), rarest]
        )
        folds = (order.argsort() % FOLDS)[units]
        if data.clusters is not None or data.counts.max() < 2:
            return self, folds, slice(None)
        # Spread a merged row's events over the folds. If they were held out together, their absence
        # from the training rows would tell the model their reward.
        whole = np.floor(data.counts)
        counts = np.empty((len(whole), FOLDS))
        counts[order] = generator.multinomial(whole[order].astype(int), [1 / FOLDS] * FOLDS)
        counts[units, folds] += data.counts - whole
        rows, folds = np.nonzero(counts)
        return self.at(rows, counts=counts[rows, folds]), folds, rows


class _Fit:
    """One fit of a trial's models.

    Actions are renumbered from 0 among those that the log holds. The predicted rewards have a
    column for each such action, and a last column that stands for any other action.
    """

    def __init__(self, trial: Trial, folds: np.ndarray | None) -> None:
        self._trial, self._data, self._sample = trial, trial.data, None
        counts = trial.data.counts
        self._logged = np.zeros(len(counts), int) if trial.actions is None else trial.actions
        self._logged_codes, self._actions = np.unique_inverse(self._logged)
        self._size = len(self._logged_codes) * (trial.actions is not None)
        if self._size > MOST_ACTIONS or self._size * len(counts) > _MOST_PREDICTIONS:
            if trial.estimate or set(trial.predictions) - {None}:
                raise InputError(
                    f"There are {self._size:,} actions in {len(counts):,} rows. A model of each "
                    f"action takes at most {MOST_ACTIONS} actions and {_MOST_PREDICTIONS:,} rows × "
                    "actions. Check --action, or merge actions."
                )
            self._size, self._actions = 0, 0 * self._actions
        self._assumptions: list[str] = []
        self._findings: list[Finding] = []
        self._refuse_rare_actions(FOLDS if trial.covariates else 2)
        self._refuse_leaks()
        if folds is not None:
            # Numbers that are really category codes, such as site ids, would still confound if they
            # were fitted as quantities. So with estimated propensities, add them as categories too.
            coded = (
                as_categories(trial.covariates, trial.data, self._actions) if trial.estimate else {}
            )
            features = Features(
                {**trial.covariates, **coded}, counts / counts.sum(), trial.data._units
            )
            self._sample = TrainingRows(features, folds, self._actions, counts, trial.data._units)
            self._describe(features, list(coded))

    def result(self) -> Fitted:
        data, rewards = self._data, self._rewards()
        logged = rewards[np.arange(len(rewards)), self._actions]
        q, m = np.empty((2, *data.weights.shape))
        for policy in range(data.policies):
            chances = self._chances(policy)
            q[:, policy] = rewards[:, -1] if chances is None else logged
            m[:, policy] = rewards[:, -1]
            for action, chance in enumerate(chances or ()):
                m[:, policy] += chance * (rewards[:, action] - rewards[:, -1])
        changes, overlap = self._estimated() if self._trial.estimate else ({}, {})
        data = data._with(predictions=(q, m), **changes)
        if not self._trial.estimate:
            self._check_balance(q, m)
        return Fitted(data, self._assumptions, self._findings, overlap)

    def _chances(self, policy: int) -> list[Any] | None:
        """A policy's probability of each action, or None if unknown or one model serves all."""
        pick = self._trial.picks[policy] if self._trial.picks else None
        if not self._size or pick is LOGGING:
            return None
        if isinstance(pick, np.ndarray):
            return [pick == code for code in self._logged_codes]
        if isinstance(pick, dict):
            return [pick.get(code, 0.0) for code in self._logged_codes]
        if pick is not None:
            return [1 / pick] * self._size if self._size <= pick else None
        if self._size != 2 or not self._trial.estimate:
            return None
        logged = self._data.weights[:, policy]
        return [np.where(self._actions == action, logged, 1 - logged) for action in (0, 1)]

    def _rewards(self) -> Floats:
        trial, data = self._trial, self._data
        if given := trial.predictions:
            labels = [trial.labels[code] for code in self._logged_codes[: self._size]]
            if None not in given and (missing := set(labels) - set(given)):
                raise InputError(
                    f"--predictions has no column for the action {min(missing)!r}. Give one for "
                    f"each of {labels}, or one column that serves them all."
                )
            self._assumptions.append(
                "The predictions given were made without these rewards or the logged actions."
            )
            usual = given.get(None, sum(given.values()) / len(given))
            return np.column_stack([*(given.get(label, usual) for label in labels), usual])
        if self._sample:
            return fit_rewards(self._sample, data.rewards, self._size, trial.reward_model)
        sums = [np.bincount(self._actions, data.counts * part) for part in (data.rewards, 1)]
        means = [*(sums[0] / sums[1]), np.average(data.rewards, weights=data.counts)]
        return np.broadcast_to(means, (len(data.counts), len(means)))

    def _estimated(self) -> tuple[dict[str, Any], dict[str, dict[str, float]]]:
        trial, data = self._trial, self._data
        shares = np.bincount(self._actions, data.counts) / data.events
        fitted = np.broadcast_to(shares, (len(data.counts), self._size))
        if self._sample:
            fitted = fit_propensities(self._sample, self._size, trial.propensity_model)
        floor = 1 / trial.max_weight if trial.max_weight else np.minimum(0.01, shares / 20)
        used, weights = np.maximum(fitted, floor), np.ones(data.weights.shape)
        logged = used[np.arange(len(used)), self._actions]
        bounds, overlap = np.ones((data.policies, 2)), {}
        for policy, name in enumerate(data.names):
            if trial.picks[policy] is LOGGING:
                continue
            if (chances := self._chances(policy)) is None:
                raise InputError(
                    f"--estimate-propensity needs the probability that {name!r} gives to each of "
                    f"the {self._size} actions. Give it as action:COLUMN, always:ACTION, "
                    f"uniform:{self._size}, or a column for each action, as in pi_*."
                )
            weights[:, policy] = data.weights[:, policy] / logged
            heaviest = max(np.max(chance / used[:, at]) for at, chance in enumerate(chances))
            bounds[policy] = 0, max(heaviest, weights[:, policy].max(), 1.001)
            overlap[name] = self._overlap(name, chances, fitted, np.maximum(floor, shares / 10))
        self._assumptions.append(
            "The propensities are estimated, so the values are doubly robust and assume that no "
            "confounder is left out: "
            + (
                f"among events with the same {', '.join(trial.covariates)}, the action was as good "
                "as random, and the model of the propensities or that of the rewards is right."
                if trial.covariates
                else "with no covariates, each action had one chance in every event: its share."
            )
        )
        return {
            "weights": weights,
            "weight_bounds": bounds,
            "estimated_propensities": True,
        }, overlap

    def _overlap(
        self, name: str, chances: list[Any], fitted: Floats, thin: Any
    ) -> dict[str, float]:
        """Summarise the fitted propensity of the policy's action, and note poor overlap."""
        counts = self._data.counts
        own = sum(chance * fitted[:, at] for at, chance in enumerate(chances))
        scarce = sum(chance * (fitted[:, at] < thin[at]) for at, chance in enumerate(chances))
        share = float(np.average(scarce, weights=counts))
        if share > _THIN_SHARE:
            evidence = (
                f"Overlap is poor for {name!r}: in {share:.0%} of the events its action was all "
                f"but never taken (the fitted propensity is as low as {np.min(own):.2g}). There "
                "its value rests on the reward model alone, and the interval can be too narrow. "
                "Keep to the events in which every action was a real option."
            )
            self._findings.append(("overlap", evidence))
        points = np.quantile(own, [0, 0.05, 0.5, 0.95, 1], weights=counts, method="inverted_cdf")
        keys = ("least", "5%", "median", "95%", "most", "thin")
        return dict(zip(keys, [*points.tolist(), share], strict=True))

    def _refuse_rare_actions(self, least: int) -> None:
        trial, data = self._trial, self._data
        unit = f"{data._unit}s"
        if data._units < least * (bool(trial.covariates) or trial.estimate):
            raise InputError(
                f"There are {data._units:g} {unit}, too few to fit a model. Give at least {least}."
            )
        if not self._size or not (trial.estimate or (trial.covariates and not trial.predictions)):
            return
        actions = len(trial.labels)
        units: np.ndarray = np.bincount(self._logged, data.counts, actions)
        if data.clusters is not None:
            pairs = np.unique(data.clusters * actions + trial.actions)
            units = np.bincount(pairs % actions, minlength=actions)
        for code in np.unique([*self._needed()]):
            if units[code] < least and (units[code] or trial.estimate):
                purpose = f"the {FOLDS} folds of a model" if trial.covariates else "an estimate"
                raise InputError(
                    f"The action {trial.labels[code]!r} is logged in {units[code]:g} {unit}, too "
                    f"rare for {purpose}. Give at least {least}, or merge it with another action."
                )

    def _needed(self) -> Iterator[int]:
        """Yield the codes of the actions that must be logged often enough for the models to fit."""
        trial = self._trial
        for name, pick in zip(self._data.names, trial.picks, strict=True):
            if isinstance(pick, np.ndarray):
                yield from np.unique(pick)
            elif isinstance(pick, dict):
                yield from (code for code, chances in pick.items() if chances.any())
            elif isinstance(pick, int) and trial.estimate and pick > self._size:
                raise InputError(
                    f"{name!r} takes {pick} actions and the log holds {self._size}, so the others "
                    "have no propensity to estimate. Give the number of actions that it holds."
                )
            if isinstance(pick, int) or (trial.estimate and trial.covariates):
                yield from self._logged_codes

    def _refuse_leaks(self) -> None:
        """Refuse a covariate that copies the reward or the action.

        A column of predictions that serves all actions is refused too, if it copies the reward.
        """
        trial, rewards = self._trial, self._data.rewards
        if len(rewards) < _FEW_ROWS:
            return
        if None in trial.predictions and _is_copy(trial.predictions[None], rewards):
            raise InputError(
                "The column of --predictions is the reward under another name. Give predictions "
                "that were made without these rewards."
            )
        _, first, places, sizes = np.unique_all(self._logged)
        for name, (numbers, words) in trial.covariates.items():
            cells = np.where(words > 0, words, numbers)
            # The covariate gives the action away if it is constant within each action and differs
            # between actions, as a dummy variable for one arm does.
            by_action = (cells == cells[first][places]).all() and len(
                set(cells[first[sizes >= FOLDS]])
            ) > 1
            leaks = {"reward": _is_copy(cells, rewards), "action": by_action}
            for role in filter(leaks.get, leaks):
                raise InputError(
                    f"The covariate {name!r} is the {role} under another name. Covariates must "
                    "be known before the action is taken: leave it out of --covariates."
                )

    def _check_balance(self, q: Floats, m: Floats) -> None:
        """Fail the check "balance" if the control variate wq − m has a mean far from 0.

        w is the weight, q the predicted reward of the logged action, and m the mean prediction
        under the policy. The mean moves from 0 if q uses something that the logged action changed.
        Subtracting the control variate would then remove a part of the effect.
        """
        data = self._data
        shares, level = data.counts / data.events, np.average(m, axis=0, weights=data.counts)
        controls = data.weights * (q - level) - (m - level)
        mean = shares @ controls
        # Take the variance about 0, not about the mean, so that a few events with large weights
        # cannot cause a false alarm.
        if data.clusters is None:
            variance = shares @ controls**2 / data.events
        else:
            variance = (sums_by(data.clusters, shares[:, None] * controls) ** 2).sum(axis=0)
        # Allow for the shift in the mean if two events of the largest possible weight went unseen.
        unseen = 2 * data.weight_bounds[:, 1] / data._units * abs(q - level).max(axis=0)
        errors = (abs(mean) - unseen) / np.maximum(variance**0.5, 1e-9 * np.ptp(data.reward_range))
        if errors.max() <= _UNBALANCED:
            return
        cause = "Leave out of the model what was known only after the action."
        if None in self._trial.predictions:
            cause += " Predictions that depend on it take one column an action: A=COL,B=COL."
        evidence = (
            f"The predicted rewards are out of balance: they depend on whether "
            f"{data.names[errors.argmax()]!r} agrees with the log, by {errors.max():.1f} standard "
            f"errors. {cause} If there is no such column, the propensities are wrong."
        )
        self._findings.append(("balance", evidence))

    def _describe(self, features: Features, coded: list[str]) -> None:
        trial = self._trial
        kinds = [
            f"{name!r} ({'categories' if each.words.max() > 1 else 'numbers'}"
            f"{', and categories too' * (f'{name} as categories' in coded)}"
            f"{', with gaps' * bool((each.words == 1).any())})"
            for name, each in trial.covariates.items()
        ]
        model = (
            "additive ridge" if trial.reward_model is None else type(trial.reward_model).__name__
        )
        self._assumptions.append(
            f"The covariates {', '.join(kinds)} were known before the action."
            + f" The reward model ({model}) is cross-fitted in {FOLDS} folds."
            * (not trial.predictions)
        )
        for name, share in features.scarce.items():
            found = (
                f"The covariate {name!r} has so many categories that "
                f"{format_number(100 * share, 2)}% of the events are in those too rare to learn."
            )
            # With fitted propensities, categories too rare to learn leave a bias, so their share
            # must be small beside a standard error, 0.5 / √units. For a numeric covariate also
            # added as categories, the share may reach 0.2: its numeric terms still adjust for rare
            # values.
            if trial.estimate and share > min(0.5 / self._data._units**0.5 + (name in coded), 0.2):
                advice = (
                    "They are not adjusted for. Merge them into a few that share their chances."
                )
                self._findings.append(("categories", f"{found} {advice}"))
            elif share > 0.2:
                self._assumptions.append(f"{found} That costs width, and adds no bias.")


def _at(pick: Any, rows: np.ndarray) -> Any:
    if isinstance(pick, dict):
        return {code: chances[rows] for code, chances in pick.items()}
    return pick[rows] if isinstance(pick, np.ndarray) else pick


def _is_copy(cells: Floats, rewards: Floats) -> bool:
    if not (np.ptp(cells) and np.ptp(rewards)):
        return False
    return bool(abs(np.corrcoef(cells / abs(cells).max(), rewards)[0, 1]) > 1 - 1e-9)
