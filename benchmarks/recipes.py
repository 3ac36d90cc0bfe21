"""The recipes of the manual, and estimating equations beside statsmodels."""

import re
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from benchmarks.common import Row, seconds
from jaxel import InputError, pure

_PAGE = Path(__file__).resolve().parents[1] / "docs" / "recipes.md"
_BLOCK = re.compile(r"(?ms)^```python\n(.*?)^```")
_REPLICATES, _BY_STATSMODELS = 1000, 20


def recipes() -> Iterator[Row]:
    """Each recipe's 95% interval. A log that one of the reader's checks stops counts as a miss."""
    opening, *sections = _PAGE.read_text(encoding="utf-8").split("\n## ")
    names: dict[str, Any] = {}
    exec(_BLOCK.findall(opening)[0], names)
    for section in filter(_BLOCK.search, sections):
        # The blocks before the first that draws a log define things, and run only once.
        blocks = _BLOCK.findall(section)
        first = next(at for at, block in enumerate(blocks) if "truth" in block)
        exec("".join(blocks[:first]), names)
        found: dict[str, list[Any]] = {"interval": [], "rival": []}
        for seed in range(_REPLICATES):
            names |= {"rng": np.random.default_rng(seed), "interval": None, "rival": None}
            try:
                exec("".join(blocks[first:]), names)
            except InputError:
                continue
            for kind in filter(lambda kind: names[kind] is not None, found):
                found[kind].append(_score(names[kind], names["truth"]))
        title = section.partition("\n")[0]
        for name, scores in zip((title, f"{title}, by the product"), found.values(), strict=True):
            if scores:
                covered, widths = np.transpose(scores)
                coverage = f"{covered.sum() / _REPLICATES:.3f}"
                yield {"Recipe": name, "Coverage": coverage, "Mean width": widths.mean()}


def _score(interval: Any, truth: float) -> tuple[bool, float]:
    pieces = getattr(interval, "intervals", [interval])
    return any(low <= truth <= high for low, high in pieces), float(np.diff(pieces).sum())


def regressions() -> Iterator[Row]:
    """1,000 intervals of a slope, among three coefficients and 100 rows, on one core.

    The time of statsmodels is that of the first 20, times 50.
    """
    import statsmodels.api as sm

    rng = np.random.default_rng(0)
    x = np.pad(rng.normal(size=(_REPLICATES, 100, 2)), ((0, 0), (0, 0), (1, 0)), constant_values=1)
    y = x @ [1, 2, -1] + rng.normal(size=x.shape[:2])

    def interval(x: Any, y: Any) -> Any:
        problem = pure.estimating(
            lambda t, row: row[0] * (row[1] - row[0] @ t), (x, y), np.zeros(3)
        )
        return problem.wilks(0.95, 1)

    with jax.enable_x64(True):
        mapped, began = partial(jax.jit(jax.vmap(interval)), x, y), time.perf_counter()
        ends, first = np.asarray(mapped()), time.perf_counter() - began
        ours = seconds(lambda: mapped().block_until_ready(), repeats=2)
    began, expected = time.perf_counter(), []
    for index in range(_BY_STATSMODELS):
        fit = sm.OLS(y[index], x[index]).fit()
        low, high = fit.params[1] + 4 * fit.bse[1] * np.array([-1, 1])
        expected.append(fit.conf_int_el(1, lower_bound=low, upper_bound=high))
    theirs = (time.perf_counter() - began) * _REPLICATES / _BY_STATSMODELS
    yield {
        "jaxel, seconds": ours,
        "with compiling": first,
        "statsmodels": theirs,
        "speed-up": round(theirs / ours),
        "largest gap": abs(ends[:_BY_STATSMODELS] - expected).max(),
        "failures": int(np.isnan(ends).any(axis=1).sum()),
    }
