"""Write the tables of the pages that report measurements, from the files in docs/results/."""

import csv
import json
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import combinations, groupby, product
from pathlib import Path
from statistics import fmean, geometric_mean

DOCS = Path(__file__).parent
PAGES = [DOCS / "calibration.md", DOCS / "performance.md"]
SUITES = ("values", "decisions", "verdicts", "nulls", "anchored", "trials", "models")
STUDIES = ("adaptive", "approximation", "learning", "policies", "coverage", "comparison", "bmi")

Row = dict[str, str]
Cells = dict[tuple[str, str, str], dict[str, Row]]  # by environment, n and policy; then by method
Table = Iterator[Iterable[object]]


def folder(study: str) -> Path:
    name = f"calibration_{study}".removesuffix("_values") if study in SUITES else study
    return DOCS / "results" / name


def summary(study: str, **where: str) -> list[Row]:
    rows = csv.DictReader((folder(study) / "summary.csv").read_text().splitlines())
    return [row for row in rows if where.items() <= row.items()]


def shown(row: Row, *keys: str, between: str = " / ", digits: int = 3) -> str:
    return between.join(f"{float(row[key]):.{digits}f}".replace("-", "−") for key in keys)


def cells(suite: str) -> Cells:
    found: Cells = {}
    for row in summary(suite, level="0.95"):
        found.setdefault((row["environment"], row["n"], row["policy"]), {})[row["method"]] = row
    return found


def ratio(cell: dict[str, Row], method: str, column: str, against: str = "hpd") -> float:
    return float(cell[method][column]) / float(cell[against][column])


def overview(suite: str) -> Table:
    found, columns = list(cells(suite).values()), ("mean_width", "interval_score", "squared_error")
    yield "Method", f"Cells short, of {len(found)}", "Least coverage", "Width", "Score", "Error"
    for method, first in found[0].items():
        coverages = [float(cell[method]["coverage"]) for cell in found]
        least = 0.95 - 3 * (0.95 * 0.05 / int(first["replicates"])) ** 0.5
        ratios = (
            f"{geometric_mean(ratio(c, method, key) for c in found):.2f}" if first[key] else ""
            for key in columns
        )
        yield f"`{method}`", sum(x < least for x in coverages), f"{min(coverages):.3f}", *ratios


def by_log(suite: str, policy: str, columns: dict[str, Callable[[dict[str, Row]], str]]) -> Table:
    yield "Environment", "n", "True value", *columns
    for (environment, n, name), cell in cells(suite).items():
        if name == policy:
            truth = float(next(iter(cell.values()))["true_value"])
            start = f"`{environment}`", f"{int(n):,}", f"{truth:.2g}"
            yield *start, *(column(cell) for column in columns.values())


def shares(methods: Iterable[str], *keys: str) -> dict[str, Callable[[dict[str, Row]], str]]:
    return {f"`{m}`": lambda cell, m=m: shown(cell[m], *keys) for m in methods}


def against(suite: str, policy: str, method: str, other: str, *more: str) -> Table:
    """Coverages, and how the first method compares with the second."""
    ratios = {
        title: lambda cell, key=key: f"{ratio(cell, method, key, other):.2f}"
        for title, key in (("Width", "mean_width"), ("Score", "interval_score"))
    }
    return by_log(suite, policy, shares([method, other, *more], "coverage") | ratios)


def verdicts(suite: str, *methods: str) -> Table:
    return by_log(suite, "difference", shares(methods, "right_verdicts", "wrong_verdicts"))


def models() -> Table:
    """Each model's coverage, and its mean width over that with no model on the same tables."""
    found, kinds = cells("models"), ("none", "good", "useless")
    widths = "Width, no model", "Good / none", "Useless / none"
    yield "Rewards", "Policy", "n", *widths, "Coverage: none / good / useless"
    for environment, n, policy in found:
        rewards, _, kind = environment.partition("_")
        if kind == "none":
            rows = {each: found[f"{rewards}_{each}", n, policy]["hpd"] for each in kinds}
            ratios = (f"{ratio(rows, each, 'mean_width', 'none'):.3f}" for each in kinds[1:])
            coverages = " / ".join(shown(row, "coverage") for row in rows.values())
            yield rewards, policy, n, shown(rows["none"], "mean_width"), *ratios, coverages


def runs() -> Table:
    yield "`NAME`", "Replicates", "Core-seconds", "Processor"
    for study in SUITES + STUDIES:
        record = json.loads((folder(study) / "runs.json").read_text())
        link = f"[`{study}`](results/{folder(study).name}/summary.csv)"
        replicates = summary(study)[0].get("replicates") or record["runs"][-1]["replicates"]
        devices = "; ".join(dict.fromkeys(run["device"] for run in record["runs"]))
        yield link, f"{int(replicates):,}", f"{record['core_seconds']:,.0f}", devices


def policies() -> Table:
    yield "Policy", "Paper", "Learning seed 0", "Seeds 1 to 30: least / median / greatest"
    for row, paper in zip(summary("policies"), (0.75, 0.83, 0.84), strict=True):
        spread = shown(row, "seeds_min", "seeds_median", "seeds_max")
        yield row["policy"].title(), paper, shown(row, "true_value", digits=4), spread


def coverage() -> Table:
    columns = [(policy, level) for policy in ("baseline", "new") for level in ("0.9", "0.95")]
    yield "n", *(f"{policy.title()}, {float(level):.0%}" for policy, level in columns)
    for n in dict.fromkeys(row["n"] for row in summary("coverage")):
        pairs = (summary("coverage", n=n, policy=policy, level=level) for policy, level in columns)
        yield f"{int(n):,}", *(" / ".join(shown(r, "coverage") for r in pair) for pair in pairs)


def comparison(*sizes: str) -> Table:
    yield "n", "Posterior", "Improvement", "δ = 0", "δ = 0.05", "δ = 0.10"
    kinds = ("joint", "absolute"), ("joint", "relative"), ("difference", "absolute")
    for n, (posterior, kind) in product(sizes, kinds):
        rows = summary("comparison", n=n, posterior=posterior, kind=kind)
        yield f"{int(n):,}", posterior, kind, *(shown(row, "mean") for row in rows)


def bmi() -> Table:
    yield "Quantity", "Paper", "jaxel"
    for quantity, name in {
        "estimate": "The new policy's value",
        "hpd_low": "95% HPD interval, lower end",
        "hpd_high": "95% HPD interval, upper end",
        "p_relative": "P(new > 1.2 × baseline), joint posterior",
        "p_absolute": "P(new > baseline + 0.10), difference posterior",
    }.items():
        (row,) = summary("bmi", quantity=quantity)
        yield name, row["paper"], shown(row, "value", digits=4)


def learning() -> Table:
    trained = "Trained on the lower bound", "Trained on IPS", "Difference"
    yield "Logged rounds", "Logging policy", *trained, "Seeds that the lower bound wins"
    for bound in summary("learning", objective="lower_bound"):
        (ips,) = summary("learning", objective="ips", n=bound["n"])
        means = (bound, "true_value"), (ips, "true_value"), (bound, "gain_over_ips")
        values = (shown(row, key, f"{key}_se", between=" ± ", digits=4) for row, key in means)
        wins = f"{bound['beats_ips']} of {bound['replicates']}"
        yield f"{int(bound['n']):,}", shown(bound, "logging_value", digits=4), *values, wins


def adaptive() -> Table:
    """The coverages at the study's last size."""
    last = summary("adaptive", n=summary("adaptive")[-1]["n"])
    yield "Looks", "Logger", "Target", *dict.fromkeys(f"`{row['method']}`" for row in last)
    for cell, rows in groupby(last, lambda row: (row["looks"], row["logger"], row["target"])):
        yield *cell, *(shown(row, "coverage") for row in rows)


def approximation() -> Table:
    """Each row pools the study's numbers of policies."""
    errors = "Variational error: mean (worst)", "Corrected error: mean (worst)"
    yield "Policies", "n", *errors, "Variational held", "Corrected held"
    for family, n in dict.fromkeys((row["family"], row["n"]) for row in summary("approximation")):
        error, held = [], []
        for method in ("variational", "draws"):
            rows = summary("approximation", family=family, n=n, method=method)
            mean = fmean(float(row["error_cdf_mean"]) for row in rows)
            worst = max(float(row["error_cdf_max"]) for row in rows)
            error.append(f"{mean:.3f} ({worst:.3f})")
            held.append(f"{fmean(float(row['held_mean']) for row in rows):.3f}")
        yield family, f"{int(n):,}", *error, *held


def benchmark(part: str) -> Table:
    text = (DOCS / "results" / "benchmarks" / f"{part}.md").read_text(encoding="utf-8")
    rows = [line.split(" | ") for line in re.findall(r"(?m)^\| (?!---)(.*) \|$", text)]
    if rows[0][0] == "checkout":  # timed beside another checkout, which the manual leaves out
        rows = [row[1:] for row in rows if row[0] != "other"]
    return iter(rows)


def chosen(rows: list[list[str]], phrases: list[str]) -> list[list[str]]:
    """The rows that hold one of the phrases, as a cell or as neighbouring cells."""

    def holds(row: list[str], phrase: str) -> bool:
        cells = [cell.strip("`") for cell in row]
        return phrase in (" ".join(cells[a:b]) for a, b in combinations(range(len(row) + 1), 2))

    if unmatched := [each for each in phrases if not any(holds(row, each) for row in rows)]:
        raise ValueError(f"No row of the table holds {unmatched}. Correct the marker's rows.")
    return [row for row in rows if any(holds(row, each) for each in phrases)]


def filled(text: str) -> str:
    """Put under each `<!-- table: FUNCTION ARGUMENTS -->` the table that the function gives.

    A marker that ends in `; rows: revenue 30, pairs` keeps only the rows with those cells.
    """

    def table(found: re.Match[str]) -> str:
        call, _, phrases = found[1].partition("; rows: ")
        function, *arguments = call.split()
        head, *rows = (list(map(str, row)) for row in globals()[function](*arguments))
        if phrases:
            rows = chosen(rows, phrases.split(", "))
        rule = ["---:" if re.match(r"-?\d", cell) else "---" for cell in rows[0]]
        lines = (f"| {' | '.join(row)} |\n" for row in (head, rule, *rows))
        return f"<!-- table: {found[1]} -->\n\n{''.join(lines)}"

    return re.sub(r"<!-- table: (.*) -->\n(?:\n(?:\|.*\n)+)?", table, text)


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(filled(page.read_text(encoding="utf-8")), encoding="utf-8")
