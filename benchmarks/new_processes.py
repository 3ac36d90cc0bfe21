"""What a whole new process takes, with no compilation cache.

The programs use only documented names, so `--against` can time another checkout beside this one.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.common import PAPER_SIZES, Row, paper_logs, unit_grid

_ROOT = Path(__file__).resolve().parents[1]
_TWO_ARMS = "arm,click,n\nold,1,410\nold,0,4590\nnew,1,495\nnew,0,4505\n"
_THREE_ARMS = _TWO_ARMS + "third,1,450\nthird,0,4550\n"
_EVALUATE = "-m jaxel evaluate - --reward click --action arm --count n"
_ARMS = "--policy always:old --policy always:new"
_OPEN_BANDIT = "--policy uniform:34 --reward click --propensity propensity_score --max-weight 200"
_SIX_QUESTIONS = """
import jaxel
data = jaxel.BanditData(
    [[1, 0], [1, 0], [1, 2], [1, 2]], [0, 1, 0, 1], [(1, 1), (0, 2)], [65, 34, 40, 71]
)
jaxel.posterior(data.select(1)).hpd()
jaxel.wilks_interval(data.select(1))
jaxel.posterior(data).probability_greater(1, 0)
jaxel.posterior(data, contrast=[-1, 1]).hpd()
jaxel.posterior(data, prior=jaxel.beta_prior(2, 2)).probability_greater(1, 0)
jaxel.evaluate(data)
"""

_SET_UP = """
import json, time, numpy as np, jaxel
rng = np.random.default_rng(0)
def log(rows, policies):
    logits = rng.normal(size=(rows, 5))
    scores = np.exp(logits + rng.normal(size=(policies, rows, 5)))
    weights = 5 * scores[..., 0] / scores.sum(axis=-1)
    return jaxel.BanditData(weights.T, rng.logistic(size=rows) < logits[:, 0], (0, 5))
"""
_TIMED = """
times = []
while len(times) < 3 or (len(times) < 8 and times[-1] < 40):
    work()
    times.append(time.process_time())
print(json.dumps([times[0], min(np.diff(times))]))
"""
_LARGE_WORK = {
    "Every point of a joint grid, n = 118": """
data = log(118, 2)
work = lambda: jaxel.posterior(data, method="exact").probability_best()""",
    "A million rows: HPD and Wilks intervals": """
data = log(10**6, 1)
work = lambda: (jaxel.posterior(data).hpd(), jaxel.wilks_interval(data))""",
    "Six policies on 5,000 rows": """
data = log(5000, 6)
work = lambda: jaxel.posterior(data).probability_best()""",
    "A loop over 2,000 logs of 40 rows": """
logs = [log(40, 1) for _ in range(2000)]
work = lambda: [jaxel.posterior(data).hpd() for data in logs]""",
    "jit(vmap(...)) of an HPD interval, 256 logs": """
import jax
from jaxel import pure
logs = [log(118, 1) for _ in range(256)]
arrays = np.array([d.weights for d in logs]), np.array([d.rewards for d in logs])
mapped = jax.jit(jax.vmap(lambda w, r: pure.bandit(w, r, (0, 5)).posterior().hpd(0.95)))
work = lambda: np.asarray(mapped(*arrays))""",
}

_STUDY = """
import json, resource, jax
from jaxel import studies
compiling = []
def listen(event, seconds, **_):
    compiling.append(seconds * ("backend_compile" in event))
jax.monitoring.register_event_duration_secs_listener(listen)
studies.run_study(studies.{}(), "out", {}, workers=1)
print(json.dumps([sum(compiling), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024]))
"""


def _run(checkout: Path, arguments: list[str], given: str = "") -> tuple[float, str]:
    """The processor time of all threads, and what was printed."""
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    environment |= {"PYTHONPATH": str(checkout), "JAX_ENABLE_COMPILATION_CACHE": "false"}
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    with tempfile.TemporaryDirectory() as elsewhere:
        printed = subprocess.run(
            [sys.executable, *arguments],
            input=given,
            env=environment,
            cwd=elsewhere,
            check=True,
            capture_output=True,
            text=True,
        ).stdout
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return sum(after[:2]) - sum(before[:2]), printed


def first_answers(log: str, against: str | None) -> Iterator[Row]:
    """Processor time of a new process, as the median of five, and over that of `import jax`."""
    works = {
        "The README's first command": (f"{_EVALUATE} --propensity 0.5 {_ARMS}".split(), _TWO_ARMS),
        "The same with three arms": (
            f"{_EVALUATE} --propensity {1 / 3} {_ARMS} --policy always:third".split(),
            _THREE_ARMS,
        ),
        "Six questions in Python": (["-c", _SIX_QUESTIONS], ""),
    }
    if Path(log).is_file():
        command = ["-m", "jaxel", "evaluate", str(Path(log).resolve()), *_OPEN_BANDIT.split()]
        works["jaxel evaluate on the Open Bandit sample"] = command, ""
    for name, work in works.items():
        pairs = [(_run(_ROOT, *work)[0], _run(_ROOT, ["-c", "import jax"])[0]) for _ in range(5)]
        ours, bare = np.median(pairs, axis=0)
        row = {"work": name, "seconds": ours, "import jax": bare, "ratio": ours / bare}
        yield row | ({"other checkout": _run(Path(against), *work)[0] / bare} if against else {})


def large_work(against: str | None) -> Iterator[Row]:
    """Processor seconds: from a new process to the first answer, and the least of some repeats."""
    checkouts = {"": _ROOT} | ({", other checkout": Path(against)} if against else {})
    for name, program in _LARGE_WORK.items():
        row: Row = {"work": name}
        for suffix, checkout in checkouts.items():
            first, again = json.loads(_run(checkout, ["-c", _SET_UP + program + _TIMED])[1])
            row |= {f"first{suffix}": first, f"again{suffix}": again}
        yield row


def studies(against: str | None) -> Iterator[Row]:
    """Both studies in full, against the baseline's cost a point × their grids.

    The baseline's figure is an extrapolation, which leaves out the differences and Wilks intervals.
    """
    theirs = _baseline_seconds()
    checkouts = {"this": _ROOT} | ({"other": Path(against)} if against else {})
    for name, checkout in checkouts.items():
        programs = _STUDY.format("CoverageStudy", 10_000), _STUDY.format("ComparisonStudy", 500)
        times, printed = zip(*(_run(checkout, ["-c", each]) for each in programs), strict=True)
        compiling, memory = zip(*map(json.loads, printed), strict=True)
        yield {
            "checkout": name,
            "coverage, core-seconds": round(times[0]),
            "comparison": round(times[1]),
            "of both, in XLA's compiler": round(sum(compiling)),
            "peak MB": max(memory),
            "baseline, core-days": round(theirs / 86400),
            "speed-up": round(theirs / sum(times)),
        }


def _baseline_seconds() -> float:
    from benchmarks.baseline import baseline
    from benchmarks.speed import spot_checks

    logs, total = paper_logs(1), 0.0
    for size in PAPER_SIZES:
        for policies, points in (((0,), 10**8), ((1,), 10**8), ((0, 1), 500 * 10**6)):
            (data,) = logs.datasets(size, *policies)
            grid = unit_grid(10**4, len(policies))
            total += points * baseline(data, grid[spot_checks(grid)[:15]])[0]
    return total
