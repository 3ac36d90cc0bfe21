"""Write the tables of docs/calibration.md from docs/results: `python docs/make_calibration.py`."""

import csv
import json
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from statistics import geometric_mean

PAGE = Path(__file__).with_name("calibration.md")
RESULTS = PAGE.with_name("results")
SUITES = ("values", "decisions", "anchored", "trials")

Row = dict[str, str]
Cells = dict[tuple[str, str, str], dict[str, Row]]  # by environment, n and policy; then by method
Table = Iterator[Iterable[object]]


def folder(suite: str) -> Path:
    return RESULTS / f"calibration_{suite}".removesuffix("_values")


def cells(suite: str) -> Cells:
    found: Cells = {}
    for row in csv.DictReader((folder(suite) / "summary.csv").read_text().splitlines()):
        if row["level"] == "0.95":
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
            f"{geometric_mean(ratio(cell, method, key) for cell in found):.2f}"
            if first[key]
            else ""
            for key in columns
        )
        yield f"`{method}`", sum(x < least for x in coverages), f"{min(coverages):.3f}", *ratios


def by_log(suite: str, policy: str, columns: dict[str, Callable[[dict[str, Row]], str]]) -> Table:
    yield "Environment", "n", "True value", *columns
    for (environment, n, name), cell in cells(suite).items():
        if name == policy:
            start = f"`{environment}`", f"{int(n):,}", f"{float(cell['hpd']['true_value']):.2g}"
            yield *start, *(column(cell) for column in columns.values())


def shares(methods: str, *keys: str) -> dict[str, Callable[[dict[str, Row]], str]]:
    return {
        f"`{name}`": lambda cell, name=name: " / ".join(f"{float(cell[name][k]):.3f}" for k in keys)
        for name in methods.split()
    }


def against(suite: str, policy: str, method: str, other: str, *more: str) -> Table:
    """Coverages, and how the first method compares with the second."""
    ratios = {
        title: lambda cell, key=key: f"{ratio(cell, method, key, other):.2f}"
        for title, key in (("Width", "mean_width"), ("Score", "interval_score"))
    }
    return by_log(suite, policy, shares(" ".join([method, other, *more]), "coverage") | ratios)


def verdicts(suite: str, *methods: str) -> Table:
    columns = shares(" ".join(methods), "right_verdicts", "wrong_verdicts")
    return by_log(suite, "difference", columns)


def runs() -> Table:
    yield "`suite`", "Replicates", "Core-seconds", "Processor", "JAX", "Files"
    for suite in SUITES:
        record = json.loads((folder(suite) / "runs.json").read_text())
        files = [folder(suite) / "summary.csv", *sorted(folder(suite).glob("*.png"))]
        links = ", ".join(f"[{f.stem}]({f.relative_to(PAGE.parent).as_posix()})" for f in files)
        counts = sum(run["replicates"] for run in record["runs"]), round(record["core_seconds"])
        machine = record["runs"][0]["device"], record["runs"][0]["versions"]["jax"]
        yield f"`{suite}`", *(f"{count:,}" for count in counts), *machine, links


def filled(text: str) -> str:
    """Put under each `<!-- table: FUNCTION ARGUMENTS -->` the table that the function gives."""

    def table(found: re.Match[str]) -> str:
        function, *arguments = found[1].split()
        head, *rows = (list(map(str, row)) for row in globals()[function](*arguments))
        rule = ["---:" if re.match(r"-?\d", cell) else "---" for cell in rows[0]]
        lines = (f"| {' | '.join(row)} |\n" for row in (head, rule, *rows))
        return f"<!-- table: {found[1]} -->\n\n{''.join(lines)}"

    return re.sub(r"<!-- table: (.*) -->\n(?:\n(?:\|.*\n)+)?", table, text)


if __name__ == "__main__":
    PAGE.write_text(filled(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
