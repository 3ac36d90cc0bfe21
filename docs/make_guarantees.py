"""Write the tables of docs/guarantees.md from docs/results: `python docs/make_guarantees.py`."""

import csv
import re
from itertools import groupby
from pathlib import Path

PAGE = Path(__file__).with_name("guarantees.md")
RESULTS = PAGE.with_name("results")


def adaptive() -> str:
    """The coverages at the study's last size."""
    rows = list(csv.DictReader((RESULTS / "adaptive/summary.csv").read_text().splitlines()))
    last = [row for row in rows if row["n"] == rows[-1]["n"]]
    methods = dict.fromkeys(f"`{row['method']}`" for row in last)
    lines = [["Looks", "Logger", "Target", *methods], ["---"] * 3 + ["---:"] * len(methods)]
    for cell, group in groupby(last, lambda row: (row["looks"], row["logger"], row["target"])):
        lines.append([*cell, *(f"{float(row['coverage']):.3f}" for row in group)])
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def benchmark(part: str) -> str:
    text = (RESULTS / f"guarantees/{part}.md").read_text(encoding="utf-8")
    return "".join(re.findall(r"(?m)^\|.*\n", text))


def filled(text: str) -> str:
    """Put under each `<!-- table: NAME -->` the table of that study or benchmark."""
    return re.sub(
        r"(<!-- table: (\w+) -->\n)(?:\n(?:\|.*\n)+)?",
        lambda at: f"{at[1]}\n{adaptive() if at[2] == 'adaptive' else benchmark(at[2])}",
        text,
    )


if __name__ == "__main__":
    PAGE.write_text(filled(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
