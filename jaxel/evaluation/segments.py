"""An evaluation's segments, as one table and one forest plot."""

from typing import TYPE_CHECKING, Any

from jaxel.display.tables import Notes, Probability, Table, format_level
from jaxel.evaluation.wording import Record, shown_mean

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def segment_table(record: Record) -> Table:
    compared = bool(record["comparisons"])
    columns = [record["by"], "events", "policy", "mean difference" if compared else "mean"]
    columns += [f"{format_level(record['level'])} HPD", *["P(better)"] * compared]
    guarded = any("guardrail" in entry for entry in record["comparisons"])
    columns += ["P(both)"] * guarded + ["verdict"] * compared
    rows = []
    for value, segment in record["segments"].items():
        for name, entry in _answers(segment):
            row = [value, segment["events"], name, shown_mean(entry), tuple(entry["hpd"])]
            if compared:
                both = Probability(entry["guardrail"]["p_both"]) if "guardrail" in entry else None
                row += [Probability(entry["p_better"]), *[both] * guarded, entry["verdict"]]
            rows.append(row)
        if "reason" in segment:
            rows.append([value, segment["events"], "no answer", *[None] * (len(columns) - 3)])
    title = f" (policy minus {record['comparisons'][0]['baseline']!r})" if compared else ""
    return Table(columns, rows, f"Segments{title}")


def segment_notes(record: Record) -> Notes:
    sentences = [
        f"{record['by']} = {value!r}: {sentence}"
        for value, segment in record.get("segments", {}).items()
        for sentence in ([segment["reason"]] if "reason" in segment else segment["warnings"])
    ]
    return Notes("Notes on segments", sentences)


def plot_segments(record: Record, ax: "Axes | None") -> "Axes":
    from jaxel.display.plots.forest import plot_forest

    rows, several = [], len(_answers(record)) > 1
    for value, segment in [("All", record), *record["segments"].items()]:
        for name, entry in _answers(segment):
            rows.append((f"{value}: {name}" if several else value, entry, segment is record))
        if "reason" in segment:
            nothing = {"mean": float("nan"), "hpd": [float("nan")] * 2}
            rows.append((f"{value} (no answer)", nothing, False))
    names, entries, whole = zip(*rows, strict=True)
    label, comparisons = f"Value of {_answers(record)[0][0]}", record["comparisons"]
    if comparisons:
        label = (
            f"{'Policy' if several else comparisons[0]['policy']} − {comparisons[0]['baseline']}"
        )
    return plot_forest(
        names,
        [entry["mean"] for entry in entries],
        [entry["hpd"][0] for entry in entries],
        [entry["hpd"][1] for entry in entries],
        label=f"{label}: mean and {format_level(record['level'])} HPD",
        reference=0 if comparisons else None,
        highlighted=whole,
        probabilities=[entry.get("p_better") for entry in entries],
        ax=ax,
    )


def forest_rows(record: Record) -> int:
    return sum(len(_answers(each)) or 1 for each in (record, *record["segments"].values()))


def _answers(segment: Record) -> list[tuple[str, Any]]:
    """The comparisons by policy or, with one policy, its value."""
    comparisons = [(entry["policy"], entry) for entry in segment["comparisons"]]
    return comparisons or list(segment["policies"].items())
