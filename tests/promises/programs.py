"""Programs that a user could have written against 0.1.0. They use public names alone.

Each gives its answers by name, with the tolerance that the docs state. A recorded program is never
edited: add another.
"""

import contextlib
import io
import json
import runpy
import sys
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from scipy import stats

import jaxel
from jaxel import pure, rivals, simulation, studies

ROUNDING, SOLVED, PROBABILITY = 1e-12, 1e-6, 1e-3
WILKS, HPD = 1e-4, 1e-3  # of the interval's width

_ROW = np.arange(24)
WEIGHTS = np.c_[np.ones(24), _ROW % 3, (_ROW % 4 == 0) * 3.0 + 0.25]
REWARDS = (_ROW * 7 % 11) / 10
THREE = jaxel.BanditData(
    WEIGHTS, REWARDS, [(1, 1), (0, 4), (0, 5)], 1 + _ROW % 5, ["logging", "new", "bold"]
)
ONE, TWO = THREE.select("new"), THREE.select("logging", "new")
LOGS = {
    "ordinary": ONE,
    "flat": jaxel.BanditData([0, 0, 0, 2], [0, 0, 0, 1], (0, 10)),
    "rare": jaxel.BanditData([0, 10, 10], [0, 0, 1], (0, 10), [90_000, 9_990, 10]),
    "scaled": jaxel.BanditData(WEIGHTS[:, 1], 60 * REWARDS - 10, (0, 4), reward_range=(-10, 50)),
}
PRIORS = {
    "flat": None,
    "beta": jaxel.beta_prior(mean=0.3, strength=20),
    "scipy": stats.norm(0.6, 0.1),
    "function": lambda *values: -3 * sum(values),
}


class Answer(NamedTuple):
    value: Any
    tolerance: Any


def interval(ends, share):
    ends = np.array(tuple(ends))
    return Answer(ends, share * (ends[1] - ends[0]))


def drawn(estimate):
    """Two independent runs differ by √2 standard errors. Four of those are allowed."""
    return Answer(estimate, 4 * np.sqrt(2) * estimate.standard_error + ROUNDING)


def likelihoods():
    cases = {name: (data, None) for name, data in LOGS.items()}
    for name, (data, contrast) in (cases | {"pair": (TWO, None), "gap": (TWO, [-1, 1])}).items():
        peak, wilks = jaxel.mle(data, contrast), jaxel.wilks_interval(data, 0.9, contrast)
        span = np.ptp(data.reward_range)
        yield f"{name} maximum", Answer([peak.value, peak.low, peak.high], SOLVED * span)
        yield f"{name} height", Answer(peak.log_likelihood, SOLVED)
        yield f"{name} wilks", interval(wilks, WILKS)
    yield "points", Answer(jaxel.log_likelihood(ONE, [0.2, 0.5, 0.7, 1.0]), SOLVED)
    yield "joint points", Answer(jaxel.log_likelihood(TWO, [[0.5, 0.4], [0.45, 0.6]]), SOLVED)
    yield "batch wilks", interval(jaxel.inference.wilks_intervals([ONE], [0.8])[0, 0], WILKS)
    yield "batch maximum", Answer(jaxel.inference.mles([ONE])[0].value, SOLVED)


def line(name, posterior):
    ends = interval(posterior.hpd(0.9), HPD)
    yield f"{name} hpd", ends
    yield f"{name} mean", Answer(posterior.mean, ends.tolerance)
    yield f"{name} quantiles", Answer(posterior.quantile([0.1, 0.5]), ends.tolerance)
    yield f"{name} cdf", Answer(posterior.cdf([0.001, 0.05, 0.5, 0.6]), PROBABILITY)


def plane(name, joint):
    yield from line(f"{name} marginal", joint.marginal("new"))
    yield from line(f"{name} combination", joint.combination([-1, 1]))
    found = [
        joint.probability_greater("new", 0),
        joint.probability_greater(1, 0, factor=1.05, margin=0.01),
        *joint.probability_best(),
    ]
    yield f"{name} probabilities", Answer(found, PROBABILITY)


def posteriors_of_one_target():
    for name, data in LOGS.items():
        yield from line(name, jaxel.posterior(data))
    for name, prior in PRIORS.items():
        yield from line(f"{name} prior", jaxel.posterior(ONE, prior=prior))
    yield from line("jeffreys", jaxel.posterior(LOGS["flat"], prior=jaxel.beta_prior(0.5, 0.5)))
    yield from line("gap", jaxel.posterior(TWO, [-1, 1]))
    yield from line("paper", jaxel.posterior(ONE, method="exact", sub_support=0.9999))
    yield from line("batch", next(iter(jaxel.inference.grid_posteriors([ONE]))))


def posteriors_of_two_targets():
    for name, prior in PRIORS.items():
        yield from plane(f"{name} prior", jaxel.posterior(TWO, prior=prior))
    joint = jaxel.posterior(TWO)
    given = joint.probability(lambda a, b: b > a, given=lambda a, b: a + b > 1)
    yield "conditional", Answer(given, PROBABILITY)
    yield "area", Answer(joint.hpd().area, 2 * HPD * joint.hpd().area)
    choice = jaxel.choose(joint)
    yield "band", (band := interval(choice.intervals[1], HPD))
    yield "regret", Answer(choice.expected_regret, band.tolerance)


@cache
def draws():
    return jaxel.posterior(TWO, method="draws", effective_size=2000)


def sampled(name, posterior):
    choice = jaxel.choose(posterior)
    yield f"{name} mean", drawn(posterior.mean)
    yield f"{name} best", drawn(posterior.probability_best())
    yield f"{name} regret", drawn(choice.expected_regret)


def posteriors_of_draws():
    yield from sampled("pair", draws())
    yield from sampled("three", jaxel.posterior(THREE, effective_size=2000))


def pure_layer():
    log = WEIGHTS[:, 1], REWARDS, (0, 4)
    with jax.enable_x64(True):
        solved = pure.solve_batch(np.array([0.3, 0.6]), *log)
        height, slopes = jax.value_and_grad(pure.log_likelihood, (0, 1, 2))(0.4, *log)
        bound, slope = jax.value_and_grad(jaxel.lower_bound, 1)(*log)
        dual = pure.dual_objective([0.1], [0.2], [0.3], *log[:2])
    for name in ("log_likelihood", "beta", "tau", "status"):
        yield name, Answer(getattr(solved, name), SOLVED)
    yield "gradient", Answer(np.hstack([height, *slopes]), SOLVED)
    yield "dual", Answer(dual, ROUNDING)
    yield "lower bound", Answer(np.hstack([bound, slope]), SOLVED)


def classical_intervals():
    coinless = jaxel.BanditData([2, 2, 0], [1, 0, 0], (0, 2), [71, 40, 99])
    for name in ("GaussianIPS", "DeltaSNIPS", "BootstrapIPS", "ClopperPearson"):
        yield name, Answer(getattr(rivals, name)().intervals([coinless], [0.9]), ROUNDING)


def simulated_logs():
    ridge = {"soft": simulation.RidgeLearner(64, 0.5), "oracle": simulation.Oracle()}
    problems = {
        "paper": (simulation.PaperBandit(), simulation.paper_policies()),
        "continuous": (simulation.ContinuousBandit(), ridge),
        "epsilon greedy": (simulation.EpsilonGreedyBandit(), ridge),
        "softmax": (simulation.SoftmaxBandit(), ridge),
        "table": (simulation.ClassificationBandit(np.c_[REWARDS, _ROW], _ROW % 3), ridge),
        "wine": (simulation.bundled_bandit("wine"), ridge),
    }
    for name, (environment, policies) in problems.items():
        logs = simulation.Simulator(environment, policies, learning_seed=1).logs([0, 7], 16, seed=2)
        rounds = simulation.training_rounds(environment, 16, 3)
        yield f"{name} weights", Answer(logs.weights, ROUNDING)
        yield f"{name} rewards", Answer(logs.rewards, ROUNDING)
        yield f"{name} training", Answer(rounds[1:], ROUNDING)


def run(*words):
    """What `jaxel WORDS` prints."""
    with (
        mock.patch.object(sys, "argv", ["jaxel", *words]),
        contextlib.redirect_stdout(io.StringIO()) as printed,
        contextlib.suppress(SystemExit),
    ):
        runpy.run_module("jaxel", run_name="__main__")
    return printed.getvalue()


def evaluated(name, record):
    for policy, entry in record["policies"].items():
        yield f"{name} {policy} wilks", interval(entry["wilks"], WILKS)
        yield f"{name} {policy} hpd", (ends := interval(entry["hpd"], HPD))
        yield f"{name} {policy} mean", Answer(entry["mean"], ends.tolerance)
        points = [entry[key] for key in ("estimate", "ips", "snips")] + entry["weight_bounds"]
        yield f"{name} {policy} points", Answer(points, SOLVED)
    for entry in record["comparisons"]:
        yield f"{name} {entry['policy']} better", Answer(entry["p_better"], PROBABILITY)
        yield f"{name} {entry['policy']} difference", interval(entry["hpd"], HPD)


def command_line():
    """Needs a working folder that it may write in."""
    rows = (f"{r},0.25,{w / 4},{1 + i % 5}" for i, (r, w) in enumerate(np.c_[REWARDS, _ROW % 3]))
    Path("log.csv").write_text("\n".join(["r,p,new,n", *rows]))
    words = "evaluate log.csv --reward r --propensity p --count n --policy logging --policy new"
    for name, flags in {
        "defaults": "--prior flat",  # the step in the changelog, to keep the flat prior's P(better)
        "flags": "--costs --max-weight 8 --reward-range 0 2 --prior beta:2,3 --level 0.9 --seed 1 "
        "--format csv --decimal . --skip-bad-rows --save result.npz",
    }.items():
        yield from evaluated(name, json.loads(run(*f"{words} --json {flags}".split())))


def saved(path):
    result = jaxel.load(path)
    if hasattr(result, "comparisons"):
        yield from evaluated("stored", result.to_dict())
    elif hasattr(result, "sampler"):
        # The same draws give the same answers.
        yield from ((name, Answer(a.value, ROUNDING)) for name, a in sampled("stored", result))
        yield "stored hpd", interval(result.marginal(1).hpd(0.9), HPD)
    else:
        yield from (line if result.dimensions == 1 else plane)("stored", result)


PROGRAMS = {
    program.__name__: program
    for program in (
        likelihoods,
        posteriors_of_one_target,
        posteriors_of_two_targets,
        posteriors_of_draws,
        pure_layer,
        classical_intervals,
        simulated_logs,
        command_line,
    )
}

_SMALL = {"sizes": (14,), "true_value_points": 2000}
STUDIES = {
    "coverage": studies.CoverageStudy(
        # A deterministic policy leaves no coin for ClopperPearson to flip.
        policies={"new": simulation.paper_policies()["new"]},
        methods={
            "hpd": studies.HPDMethod(),
            "prior": studies.LooseBound(studies.HPDMethod(prior=PRIORS["beta"])),
            "wilks": studies.WilksMethod(),
            "bootstrap": rivals.BootstrapIPS(),
            "guaranteed": rivals.ClopperPearson(),
        },
        **_SMALL,
    ),
    "comparison": studies.ComparisonStudy(**_SMALL),
}
STORED_REPLICATES, RESUMED_REPLICATES = 2, 3


def study_answers(results):
    widths = results.arrays.get("width")
    for name, array in results.arrays.items():
        yield name, Answer(array, PROBABILITY if widths is None else HPD * widths)
    yield "true values", Answer(results.constants["true_value"], ROUNDING)


@cache
def result_objects():
    """One of each kind that the API lists under Results, as public calls give it."""
    evaluation = jaxel.evaluate(TWO, sensitivity=True, show_progress=False)
    simulator = simulation.Simulator(simulation.PaperBandit(), {"oracle": simulation.Oracle()})
    text = io.StringIO("r,p\n1,0.25\n0,0.75\n")
    log = _ROW / 24, _ROW % 2, np.full(24, 0.5), REWARDS
    return {
        "Maximum": jaxel.mle(ONE),
        "Interval": jaxel.wilks_interval(ONE),
        "Posterior": (joint := jaxel.posterior(TWO)),
        "LinePosterior": (one := jaxel.posterior(ONE)),
        "DrawsPosterior": draws().marginal(0),
        "SamplerReport": draws().sampler,
        "SampledRegion": draws().hpd(),
        "HPDInterval": one.hpd(),
        "HPDRegion": joint.hpd(),
        "BetaPrior": PRIORS["beta"],
        "Choice": jaxel.choose(draws()),
        "Log": jaxel.read_log(text, reward="r", propensity="p", policy="uniform:2"),
        "Evaluation": evaluation,
        "Diagnostics": evaluation.diagnostics,
        "PolicyDiagnostics": evaluation.diagnostics.policies["new"],
        "Sensitivity": evaluation.sensitivity,
        "SensitivityRow": evaluation.sensitivity.rows[0],
        "LearnedPolicy": jaxel.learn_policy(
            lambda slopes, x: jax.nn.softmax(slopes * x),
            np.zeros(2),
            *log,
            max_weight=2,
            objective="ips",
            steps=1,
        ),
        "Logs": simulator.logs([0], 16),
        "TrueValues": simulator.true_values(2000),
        "Round": simulation.training_rounds(simulation.PaperBandit(), 16, 3),
        "jaxel.BanditData": ONE,
        "jaxel.pure.Solution": pure.solve(0.4, WEIGHTS[:, 1], REWARDS, (0, 4)),
    }
