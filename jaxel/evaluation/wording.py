"""An evaluation's record as sentences and tables, shared by the terminal and the report."""

from collections.abc import Mapping
from typing import Any

from jaxel.analysis.diagnostics import Diagnostics
from jaxel.display.tables import Probability, Table, format_cell, format_level, printable

Record = Mapping[str, Any]


def heading(record: Record) -> str:
    """What was read, with every line accounted for."""
    text = f"{record['source']}: {record['events']:,.12g} event{'s' * (record['events'] != 1)}"
    text += f" in {record['clusters']:,} clusters" if "clusters" in record else ""
    skipped = [f"{count:,} ({reason})" for reason, count in record["skipped"].items()]
    return printable(f"{text}; skipped {', '.join(skipped)}" if skipped else text)


def answers(record: Record) -> list[str]:
    """The answer: a sentence for each comparison, or for the one policy."""
    level = format_level(record["level"])
    quantity = "mean cost" if record["lower_is_better"] else "mean reward"
    sentences = [
        f"{entry['policy']!r} is better than {entry['baseline']!r} with probability "
        f"{Probability(entry['p_better'])}, under the {record['prior']} prior. The change in "
        f"{quantity} lies in {format_cell(tuple(entry['hpd']))} with probability {level}."
        for entry in record["comparisons"]
    ] or [
        f"The {quantity} of {name!r} lies in {format_cell(tuple(entry['hpd']))} with probability "
        f"{level}, under the {record['prior']} prior."
        for name, entry in record["policies"].items()
    ]
    sentences += [
        f"{entry['policy']!r} improves the {quantity} and does not "
        f"{'raise' if second['lower_is_better'] else 'lower'} {second['name']!r}"
        + f" by more than {second['margin']:g}" * bool(second["margin"])
        + f" with probability {Probability(second['p_both'])}."
        for entry in record["comparisons"]
        if (second := entry.get("guardrail"))
    ]
    if "overlap" in record:
        sentences.append("The propensities are estimated: this assumes no confounder is left out.")
    return [*choice(record), *sentences, *caution(record)]


def choice(record: Record) -> list[str]:
    if not (chosen := record.get("choice")):
        return []
    best = chosen["best"]
    return [
        f"{best!r} has the least expected regret, and is the best of the {len(record['policies'])} "
        f"policies with probability {Probability(chosen['policies'][best]['p_best'])}."
    ]


def caution(record: Record) -> list[str]:
    count = len(record["warnings"])
    return [f"Read the {f'{count} warnings' if count > 1 else 'warning'} first."] * bool(count)


def answer_tables(record: Record, diagnostics: Diagnostics) -> list[Table]:
    level = format_level(record["level"])
    values = Table(
        ["policy", "estimate", "mean", f"{level} HPD", f"{level} Wilks", "IPS", "SNIPS"],
        (
            [
                name,
                tuple(entry["mle_set"])
                if diagnostics.policies[name].flat_maximum
                else entry["estimate"],
                *(shown_mean(entry), tuple(entry["hpd"]), tuple(entry["wilks"])),
                *(entry["ips"], entry["snips"]),
            ]
            for name, entry in record["policies"].items()
        ),
        "Values (costs: lower is better)" if record["lower_is_better"] else "Values",
    )
    comparisons = Table(
        [
            "policy",
            "baseline",
            "P(better)",
            "mean difference",
            f"{level} HPD",
            "posterior",
            "prior",
        ],
        (
            [
                *(entry["policy"], entry["baseline"], Probability(entry["p_better"])),
                *(shown_mean(entry), tuple(entry["hpd"]), entry["posterior"], record["prior"]),
            ]
            for entry in record["comparisons"]
        ),
        "Comparisons (policy minus baseline)",
    )
    guardrails = Table(
        ["policy", "guardrail", "margin", "mean difference", f"{level} HPD", "P(holds)", "P(both)"],
        (
            [
                *(entry["policy"], second["name"], second["margin"], shown_mean(second)),
                tuple(second["hpd"]),
                *(Probability(second["p_holds"]), Probability(second["p_both"])),
            ]
            for entry in record["comparisons"]
            if (second := entry.get("guardrail"))
        ),
        "Guardrail (policy minus baseline)",
    )
    overlap = Table(
        ["policy", "least", "5%", "median", "95%", "most", "share of events with thin overlap"],
        ([name, *entry.values()] for name, entry in record.get("overlap", {}).items()),
        "Overlap: the fitted propensity of each policy's action, over all events",
    )
    return [table for table in (values, comparisons, guardrails, overlap) if table.rows]


def shown_mean(entry: Record) -> float:
    """The mean, where a symmetric posterior's 0 has no rounding error to show."""
    low, high = entry["hpd"]
    return 0.0 if abs(entry["mean"]) < 1e-6 * (high - low) else float(entry["mean"])
