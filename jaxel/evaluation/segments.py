"""Show an evaluation's segments as one table and one forest plot.

A segment is the part of the log that has one value of the column given as `by`.
"""

from collections import defaultdict
from typing import TYPE_CHECKING, Any

from jaxel.display.tables import Notes, Probability, Table, format_level
from jaxel.evaluation.repeats import said_once
from jaxel.evaluation.wording import Record, figure, quantity_of, shown_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def segment_table(record: Record) -> Table:
    """A row for each segment and comparison, or each segment and policy if nothing is compared."""
    columns = dict.fromkeys(key for _, each in _answers(record) for key in _cells(each, record))
    rows = []
    for value, segment in record["segments"].items():
        answers = [(name, _cells(entry, record)) for name, entry in _answers(segment)]
        for name, cells in answers or [("no answer", {})]:
            rows.append([value, segment["events"], name, *map(cells.get, columns)])
    against = [f" (policy minus {each['baseline']!r})" for each in record["comparisons"][:1]]
    return Table(
        [record["by"], "events", "policy", *columns], rows, "".join(["Segments", *against])
    )


def _cells(entry: Record, record: Record) -> dict[str, Any]:
    cells, level = {"estimate": shown_figure(entry)}, format_level(record["level"])
    if entry.get("verdict"):
        cells = {
            "verdict": entry["verdict"],
            "P(better)": Probability(entry["p_better"]),
            "difference": cells["estimate"],
        }
    more: dict[str, Any] = {f"{level} HPD": tuple(entry["hpd"])}
    if "anytime" in entry:
        more[f"{level} anytime"] = tuple(entry["anytime"])
    if "guardrail" in entry:
        more["P(both)"] = Probability(entry["guardrail"]["p_both"])
    return cells | more


def segment_notes(record: Record) -> Notes:
    """The segments' warnings and failures. A text that several segments share is given once."""
    values = defaultdict(list)
    for value, segment in record.get("segments", {}).items():
        for sentence in [segment["reason"]] if "reason" in segment else segment["warnings"]:
            values[sentence].append(repr(value))
    texts = zip(values.values(), said_once(values, record["warnings"]), strict=True)
    sentences = (f"{record['by']} = {', '.join(each)}: {text}" for each, text in texts)
    return Notes("Notes on segments", sentences)


def plot_answers(record: Record, ax: "Axes | None") -> "Axes":
    """A forest plot of the comparisons, or else the values, in the whole log and each segment."""
    from jaxel.display.plots.forest import plot_forest

    rows, several = [], len(_answers(record)) > 1
    for value, segment in [("All", record), *record.get("segments", {}).items()]:
        for name, entry in _answers(segment):
            label = (f"{value}: {name}" if several else value) if "segments" in record else name
            label += f" ({entry['verdict']})" if entry.get("verdict") else ""
            rows.append((label, entry, segment is record and "segments" in record))
        if "reason" in segment:
            nothing = {"mean": float("nan"), "hpd": [float("nan")] * 2}
            rows.append((f"{value}: no answer", nothing, False))
    names, entries, whole = zip(*rows, strict=True)
    label, comparisons = f"Value of {_answers(record)[0][0]}", record["comparisons"]
    if "quantile" in record:
        label = quantity_of(record).capitalize()
    if comparisons:
        label = (
            f"{'Policy' if several else comparisons[0]['policy']} − {comparisons[0]['baseline']}"
        )
    # If there are anytime intervals, the verdicts come from them, so draw those and not the HPDs.
    key, kind = ("anytime", "anytime") if "anytime" in entries[0] else ("hpd", "HPD")
    costs = " (lower is better)" if record["lower_is_better"] else ""
    lows, highs = zip(*(entry.get(key, entry["hpd"]) for entry in entries), strict=True)
    return plot_forest(
        names,
        [figure(entry) for entry in entries],
        lows,
        highs,
        label=f"{label}, {format_level(record['level'])} {kind}{costs}",
        reference=0 if comparisons else None,
        highlighted=whole,
        probabilities=[entry.get("p_better") for entry in entries],
        ax=ax,
    )


def forest_rows(record: Record) -> int:
    return sum(len(_answers(each)) or 1 for each in (record, *record.get("segments", {}).values()))


def _answers(segment: Record) -> list[tuple[str, Any]]:
    """(policy name, entry) for each comparison, or for each policy if nothing is compared."""
    comparisons = [(entry["policy"], entry) for entry in segment["comparisons"]]
    return comparisons or list(segment["policies"].items())
