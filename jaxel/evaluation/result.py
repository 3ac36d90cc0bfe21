"""An evaluation's figures, and the ways to show and keep them."""

import copy
import json
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from jaxel import storage
from jaxel._checks import Floats
from jaxel.analysis.diagnostics import Diagnostics, PolicyDiagnostics
from jaxel.analysis.robustness.sweep import Sensitivity, SensitivityRow
from jaxel.display.tables import Displayed, Notes, Probability, Table
from jaxel.errors import InputError
from jaxel.evaluation import segments, wording

if TYPE_CHECKING:
    from matplotlib.axes import Axes

KIND = "evaluation"
_MANY_POLICIES = 3


class Evaluation(Displayed):
    """What `evaluate` returns. It prints as tables, in a terminal or a notebook.

    It holds results and no rows of the log, so a saved one is small.

    Attributes:
        warnings: Doubts about the result, in sentences. A segment's own are in `segments`.
        diagnostics: What `diagnose` gives for the same data, but with no notes for a quantile.
        sensitivity: What `sensitivity` gives, or None if it was not asked for.
    """

    def __init__(
        self,
        record: Mapping[str, Any],
        arrays: Mapping[str, Floats],
        choice_tables: Iterable[Table],
    ) -> None:
        # Pass the record through JSON, so that a fresh evaluation is identical to a loaded one.
        self._record = json.loads(json.dumps(record, default=storage.as_json, allow_nan=False))
        self._arrays, self._choice_tables = dict(arrays), list(choice_tables)
        self.warnings: list[str] = list(self._record["warnings"])
        self.diagnostics = Diagnostics(
            PolicyDiagnostics(**_with_tuples(entry))
            for entry in self._record["diagnostics"].values()
        )
        rows = [SensitivityRow(**_with_tuples(row)) for row in self._record.get("sensitivity", [])]
        self.sensitivity = Sensitivity(rows, self._record["level"]) if rows else None

    @property
    def policies(self) -> dict[str, dict[str, Any]]:
        """Each policy's figures by name, as in `to_dict`. A copy."""
        return copy.deepcopy(self._record["policies"])

    @property
    def comparisons(self) -> list[dict[str, Any]]:
        """Each later policy against the first, as in `to_dict`. A copy."""
        return copy.deepcopy(self._record["comparisons"])

    @property
    def segments(self) -> dict[str, dict[str, Any]]:
        """Each segment's `policies` and `comparisons`, or the `reason` why it has none. A copy.

        The keys are the values of the column that the log was split by.
        """
        return copy.deepcopy(self._record.get("segments", {}))

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the comparisons, or else the values, overall and by segment. Returns the Axes."""
        return segments.plot_answers(self._record, ax)

    def plot_segments(self, ax: "Axes | None" = None) -> "Axes":
        """The same as `plot`, but raises an error if the evaluation has no segments."""
        if "segments" not in self._record:
            raise InputError("This evaluation has no segments. Read the log with by=COLUMN.")
        return self.plot(ax)

    def to_dict(self) -> dict[str, Any]:
        """Plain numbers, lists and text: what `jaxel evaluate --json` prints."""
        return copy.deepcopy(self._record)

    def to_frame(self) -> Any:
        """A pandas data frame with one row a policy, and its comparison with the baseline.

        With segments, each has such rows too, and the column `segment` is null for the whole log.
        A segment with no answer has null figures and a `reason`.
        """
        rows = _frame_rows(self._record)
        for value, segment in self.segments.items():
            own = _frame_rows(segment) or [
                {"policy": name, "reason": segment["reason"]} for name in self._record["policies"]
            ]
            rows += [row | {"segment": value} for row in own]
        columns = dict.fromkeys(key for row in rows for key in row)
        return Table(
            columns, ([_as_cell(row.get(key)) for key in columns] for row in rows)
        ).to_frame()

    def save(self, path: storage.PathLike) -> None:
        """Write a file that `jaxel.load` opens."""
        tables = [
            [table.columns, [list(map(_stored, row)) for row in table.rows], table.title]
            for table in self._choice_tables
        ]
        storage.write(path, KIND, {"record": self._record, "choice_tables": tables}, self._arrays)

    @classmethod
    def _restored(cls, meta: Mapping[str, Any], arrays: Mapping[str, Floats]) -> "Evaluation":
        tables = [
            Table(columns, (map(_as_cell, row) for row in rows), title)
            for columns, rows, title in meta["choice_tables"]
        ]
        return cls(meta["record"], arrays, tables)

    @property
    def _is_brief(self) -> bool:
        """Whether to print the short form, which is used for the means of three or more policies.

        It folds the diagnostics into the table of values. The Wilks, IPS and SNIPS columns then
        appear only in the HTML report, `to_dict` and `to_frame`.
        """
        return len(self._record["policies"]) >= _MANY_POLICIES and "quantile" not in self._record

    def _pair_tables(self, brief: bool = False) -> list[Table]:
        tables = wording.answer_tables(self._record, self.diagnostics, brief)
        return [*tables, segments.segment_table(self._record)] if "by" in self._record else tables

    def _pair_blocks(self) -> list[Table | Notes]:
        record, notes = self._record, segments.segment_notes(self._record)
        answers = Notes(wording.heading(record), wording.answers(record, with_chances=True))
        return [answers, *self._pair_tables(self._is_brief), *[notes] * bool(notes.sentences)]

    def _later_blocks(self, told: int = 0) -> list[Table | Notes]:
        """The tables and notes that are printed after the answers.

        The first `told` warnings are left out, because they have been shown already.
        """
        record = self._record
        warnings, notes = wording.remarks(record, self.diagnostics)
        blocks = [
            *([] if self._is_brief else [self.diagnostics._table()]),
            Notes("Notes", notes),
            *(self.sensitivity._blocks() if self.sensitivity else []),
            Notes("Columns", wording.columns(record)),
            Notes("Assumptions", wording.assumptions(record)),
            Notes("More warnings" if told else "Warnings", warnings[told:]),
        ]
        return [block for block in blocks if isinstance(block, Table) or block.sentences]

    def _pairwise(self) -> str:
        """The text that the command line prints before the slow choice among all the policies.

        `_after_pairs` gives the text that follows once that choice is computed.
        """
        warnings, _ = wording.remarks(self._record, self.diagnostics)
        so_far = [Notes("Warnings", warnings)] if warnings else []
        return "\n\n".join(map(repr, [*self._pair_blocks(), *so_far]))

    def _after_pairs(self, told: int = 0) -> str:
        """The text that follows `_pairwise`, without the `told` warnings that it has shown."""
        record = self._record
        sentences = [*wording.choice(record), *wording.chances_of_best(record)]
        choice = Notes("The choice", [*sentences, *wording.caution(record)])
        return "\n\n".join(map(repr, [choice, *self._later_blocks(told)]))

    def _blocks(self) -> list[Table | Notes]:
        return [*self._pair_blocks(), *self._later_blocks()]


def _frame_rows(part: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The data frame's rows for the whole log or for one segment: one dictionary per policy."""
    keys = ("estimate", "mle_set", "mean", "hpd", "wilks", "ips", "snips", "weight_bounds")
    rows = {
        name: {"policy": name} | {key: own[key] for key in (*keys, "anytime") if key in own}
        for name, own in part["policies"].items()
    }
    for entry in part["comparisons"]:
        row = rows[entry["policy"]]
        row["p_better"] = entry["p_better"]
        row["difference"] = wording.figure(entry)
        row["difference hpd"] = entry["hpd"]
        row["posterior"] = entry["posterior"]
        row["verdict"] = entry["verdict"]
        if "anytime" in entry:
            row["difference anytime"] = entry["anytime"]
        if second := entry.get("guardrail"):
            row["guardrail difference"] = wording.figure(second)
            row |= {f"guardrail {key}": second[key] for key in ("hpd", "p_holds", "p_both")}
    return list(rows.values())


def _with_tuples(entry: Mapping[str, Any]) -> dict[str, Any]:
    return {key: _as_cell(value) for key, value in entry.items()}


def _stored(cell: Any) -> Any:
    return {"probability": cell} if isinstance(cell, Probability) else cell


def _as_cell(stored: Any) -> Any:
    if isinstance(stored, dict):
        return Probability(stored["probability"])
    return tuple(stored) if isinstance(stored, list) else stored
