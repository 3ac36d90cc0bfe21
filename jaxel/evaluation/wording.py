"""An evaluation's record as sentences and tables, shared by the terminal and the report."""

from collections.abc import Mapping
from typing import Any

from jaxel.analysis.diagnostics import WEIGHT_COLUMNS, Diagnostics, weight_cells
from jaxel.display.quoting import listed
from jaxel.display.tables import (
    Probability,
    Table,
    digits_for,
    format_cell,
    format_level,
    printable,
)
from jaxel.evaluation.repeats import grouped, said_once

Record = Mapping[str, Any]
_OF_A_BOUND = "The weight bound of "


def heading(record: Record) -> str:
    """The log's source, its numbers of events and clusters, and how many lines were skipped."""
    text = f"{record['source']}: {record['events']:,.12g} event{'s' * (record['events'] != 1)}"
    text += f" in {record['clusters']:,} clusters" if "clusters" in record else ""
    skipped = [f"{count:,} ({reason})" for reason, count in record["skipped"].items()]
    return printable(f"{text}; skipped {', '.join(skipped)}" if skipped else text)


def answers(record: Record, with_chances: bool = False) -> list[str]:
    """The answer in sentences: the verdicts, or each policy's interval if nothing is compared."""
    level = format_level(record["level"])
    quantity = quantity_of(record)
    entries = record["comparisons"]
    # With several comparisons, only the decided ones get sentences of their own. The undecided ones
    # are listed together below.
    told = [each for each in entries if len(entries) == 1 or each["verdict"] != "undecided"]
    sentences = [text for entry in told for text in _compared(entry, record, len(entries) == 1)]
    if rest := [each["policy"] for each in entries if each not in told]:
        sentences.append(f"Undecided: {listed(rest)}, against {entries[0]['baseline']!r}.")
    if len(entries) + len(record.get("segments", ())) > 1 and entries and "needed" in record:
        sentences.append(_threshold(record))
        sentences += _held_back(record) if len(entries) > 1 else []
    for name, entry in () if entries else record["policies"].items():
        sentences.append(
            f"The {quantity} of {name!r} lies in {format_cell(tuple(entry['hpd']))} with "
            f"probability {level}, under the {interval_prior(record)} prior."
        )
    if not entries and len(record["policies"]) > 1:
        sentences.append("Quantiles get no verdict: each interval stands on its own.")
    if "overlap" in record:
        sentences.append("The propensities are estimated: this assumes no confounder is left out.")
    if assumed := record.get("assumed"):
        sentences.append(f"Assumed, whatever the checks show: {', '.join(assumed)}.")
    chances = chances_of_best(record) if with_chances else []
    return [*sentences, *choice(record), *chances, *caution(record)]


def _threshold(record: Record) -> str:
    """A sentence on the evidence that a verdict needs, after allowing for multiple comparisons."""
    needed = f"a probability of {format_level(round(record['needed'], 4))}"
    if "anytime" in record["comparisons"][0]:
        level = format_level(round(2 * record["needed"] - 1, 4))
        needed = f"0 to lie outside the anytime interval at {level}"
    in_segments = ", and more in a segment" if "segments" in record else ""
    return f"A verdict here needs {needed}{in_segments}, so that all hold together."


def _held_back(record: Record) -> list[str]:
    """Explain the comparisons that are undecided although their P(better) passes the threshold."""
    policies: dict[str, list[str]] = {}
    for entry in record["comparisons"]:
        chance = max(entry["p_better"], 1 - entry["p_better"])
        if entry["verdict"] == "undecided" and chance >= record["needed"]:
            policies.setdefault(entry["why_undecided"], []).append(entry["policy"])
    return [f"No verdict on {listed(names)}. {why}" for why, names in policies.items()]


def assumptions(record: Record) -> list[str]:
    """The assumptions as sentences, with similar ones about weight bounds merged into one.

    Merging drops the later policies' bounds from the text, but a table shows every bound.
    """
    bounds = [text for text in record["assumptions"] if text.startswith(_OF_A_BOUND)]
    others = [text for text in record["assumptions"] if text not in bounds]
    return [*grouped(bounds, record["policies"]), *others]


def columns(record: Record) -> list[str]:
    """How each column was read."""
    return [f"{name}: {reading}." for name, reading in record["columns"].items()]


def quantity_of(record: Record) -> str:
    outcome, share = "cost" if record["lower_is_better"] else "reward", record.get("quantile")
    if share in (None, 0.5):
        return f"{'median' if share else 'mean'} {outcome}"
    return f"{format_level(share)} quantile of the {outcome}"


def interval_prior(record: Record) -> str:
    return "flat" if record["prior"] == "default" else str(record["prior"])


def figure(entry: Record) -> float:
    """The point estimate to display for a policy's value or for a difference.

    The posterior mean is used only if `entry` has no other estimate, since long tails pull it.
    """
    return float(entry.get("figure", entry.get("estimate", entry["mean"])))


def _compared(entry: Record, record: Record, in_full: bool) -> list[str]:
    """The sentences on one comparison. A file saved by an earlier release may have no verdict."""
    level, hpd, answer = format_level(record["level"]), tuple(entry["hpd"]), entry["verdict"]
    policy, baseline = entry["policy"], entry["baseline"]
    change = (
        f"The change in {quantity_of(record)} lies in {format_cell(hpd)} with probability {level}."
    )
    if answer == "undecided":
        sentences = [
            f"Undecided: the log does not tell whether {policy!r} is better than {baseline!r}. "
            f"{change}",
            entry["why_undecided"],
        ]
    elif answer:
        verb = "raises" if (answer == "better") != record["lower_is_better"] else "lowers"
        size = format_cell(abs(figure(entry)), digits_for(hpd[0], hpd[1], least=3))
        size += f" ({entry['lift']['estimate']:+.1%})" if entry.get("lift") else ""
        sentences = [
            f"{answer.capitalize()}: {policy!r} {verb} the {quantity_of(record)} by about {size}, "
            f"against {baseline!r}." + f" {change}" * in_full
        ]
    else:
        sentences = [change]
    if not in_full:
        return sentences
    sentences.append(
        f"{policy!r} is better than {baseline!r} with probability "
        f"{Probability(entry['p_better'])}, under the {record['prior']} prior."
    )
    if "anytime" in entry:
        low, high = entry["anytime"]
        sentences.append(
            f"However often you have looked, the change lies in {format_cell((low, high))} with "
            f"{level} confidence."
        )
    if second := entry.get("guardrail"):
        sentences.append(
            f"The probability that {policy!r} improves the {quantity_of(record)} and does not "
            f"{'raise' if second['lower_is_better'] else 'lower'} {second['name']!r}"
            + f" by more than {second['margin']:g}" * bool(second["margin"])
            + f" is {Probability(second['p_both'])}."
        )
    return sentences


def remarks(record: Record, diagnostics: Diagnostics) -> tuple[list[str], list[str]]:
    """The warnings and the diagnostics' notes, shortened by `said_once` and `grouped`."""
    warnings = said_once(record["warnings"], answers(record))
    return warnings, grouped(diagnostics.notes, record["policies"], [*answers(record), *warnings])


def choice(record: Record) -> list[str]:
    if not (chosen := record.get("choice")):
        return []
    if (best := chosen["best"]) is None:
        return [f"None of the {len(record['policies'])} policies is clearly the best."]
    return [
        f"{best!r} is the best of the {len(record['policies'])} policies, with probability "
        f"{Probability(chosen['policies'][best]['p_best'])}."
    ]


def chances_of_best(record: Record) -> list[str]:
    """A sentence with each policy's P(best), unless one policy is clearly the best.

    The terminal shows this in place of the HTML report's table of the choice.
    """
    chosen = record.get("choice")
    if not chosen or chosen["best"] is not None:
        return []
    entries = chosen["policies"]
    chances = (f"{name!r} {Probability(entry['p_best'])}" for name, entry in entries.items())
    error = max(entry["p_best_se"] for entry in entries.values())
    return [f"P(best), with a Monte Carlo error up to {error:.2g}: {', '.join(chances)}."]


def caution(record: Record) -> list[str]:
    count = len(record["warnings"])
    return [f"Read the {f'{count} warnings' if count > 1 else 'warning'} first."] * bool(count)


def _values(record: Record, diagnostics: Diagnostics, brief: bool) -> Table:
    """The table of the policies' values.

    A `brief` table has the weight diagnostics in place of the Wilks, IPS and SNIPS columns.
    """
    level, rows = format_level(record["level"]), []
    if "quantile" in record:
        entries = record["policies"].items()
        rows = [
            [n, each["estimate"], tuple(each["hpd"]), tuple(each["wilks"])] for n, each in entries
        ]
        headers = ["policy", "estimate", f"{level} HPD", f"{level} Wilks"]
        return Table(headers, rows, quantity_of(record).capitalize())
    for name, entry in record["policies"].items():
        own = diagnostics.policies[name]
        if brief:
            # Use `figure`, so that these values agree with the differences in "Comparisons".
            estimate, more = figure(entry), weight_cells(own)
        else:
            estimate = entry["estimate"]
            more = [tuple(entry["wilks"]), entry["ips"], entry["snips"]]
        shown = tuple(entry["mle_set"]) if own.flat_maximum else estimate
        rows.append([name, shown, tuple(entry["hpd"]), *more])
    others = WEIGHT_COLUMNS if brief else (f"{level} Wilks", "IPS", "SNIPS")
    title = "Values (costs: lower is better)" if record["lower_is_better"] else "Values"
    return Table(["policy", "estimate", f"{level} HPD", *others], rows, title)


def answer_tables(record: Record, diagnostics: Diagnostics, brief: bool = False) -> list[Table]:
    level = format_level(record["level"])
    values = _values(record, diagnostics, brief)
    comparisons = Table(
        [
            "policy",
            "verdict",
            "P(better)",
            "difference",
            f"{level} HPD",
            "lift",
            f"{level} interval",
        ],
        (
            [
                *(entry["policy"], entry["verdict"], Probability(entry["p_better"])),
                *(shown_figure(entry), tuple(entry["hpd"])),
                *(
                    (lift["estimate"], tuple(lift["interval"]))
                    if (lift := entry.get("lift"))
                    else [None] * 2
                ),
            ]
            for entry in record["comparisons"]
        ),
        f"Comparisons (policy minus {next(iter(record['policies']))!r})",
    )
    guardrails = Table(
        ["policy", "guardrail", "margin", "difference", f"{level} HPD", "P(holds)", "P(both)"],
        (
            [
                *(entry["policy"], second["name"], second["margin"], shown_figure(second)),
                tuple(second["hpd"]),
                *(Probability(second["p_holds"]), Probability(second["p_both"])),
            ]
            for entry in record["comparisons"]
            if (second := entry.get("guardrail"))
        ),
        "Guardrail (policy minus baseline)",
    )
    overlap = Table(
        ["policy", "least", "5%", "median", "95%", "most", "share thin"],
        ([name, *entry.values()] for name, entry in record.get("overlap", {}).items()),
        "Overlap: the fitted propensity of each policy's action",
    )
    differences = [(f"{e['policy']} − {e['baseline']}", e) for e in record["comparisons"]]
    anytime = Table(
        ["value", f"{level} interval"],
        (
            [name, tuple(entry["anytime"])]
            for name, entry in [*record["policies"].items(), *differences]
            if "anytime" in entry
        ),
        "Anytime intervals",
    )
    return [table for table in (comparisons, values, anytime, guardrails, overlap) if table.rows]


def shown_figure(entry: Record) -> float:
    """`figure(entry)`, or 0 if that is mere rounding error beside the width of the interval."""
    low, high = entry["hpd"]
    return 0.0 if abs(figure(entry)) < 1e-6 * (high - low) else figure(entry)
