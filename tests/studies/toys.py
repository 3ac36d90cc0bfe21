"""A user's own classes, outside the package. They need no solver, so they are quick."""

import os
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path
from statistics import NormalDist
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxel.errors import SolverError, warn
from jaxel.studies import CoverageStudy


@dataclass(frozen=True)
class Coins:
    """Two arms that pay with chances x and 1 - x, for a uniform x."""

    max_weight: float = 4.0

    def context(self, key):
        return jax.random.uniform(key)

    def logging_probabilities(self, context):
        return jnp.array([0.25, 0.75])

    def mean_rewards(self, context):
        return jnp.array([context, 1 - context])

    def reward(self, key, context, action):
        return jax.random.bernoulli(key, self.mean_rewards(context)[action])


@dataclass(frozen=True)
class Threshold:
    """In `Coins`, its value is 1/2 + cut - cut**2."""

    cut: float = 0.5

    def probabilities(self, context):
        return jnp.where(context > self.cut, jnp.array([1.0, 0.0]), jnp.array([0.0, 1.0]))


class Soft:
    def probabilities(self, context):
        return Coins().mean_rewards(context)


def untimed(rows):
    """A summary without the one column that differs between runs."""
    return [{key: row[key] for key in row if key != "method_seconds"} for row in rows]


class Undrawn(CoverageStudy):
    def draw(self, results):
        return {}


class Wald:
    def intervals(self, datasets, levels):
        terms = np.array([data.weights[:, 0] * data.rewards for data in datasets])
        z = np.array([NormalDist().inv_cdf((1 + level) / 2) for level in levels])
        reach = np.outer(terms.std(axis=1) / np.sqrt(terms.shape[1]), z)
        return terms.mean(axis=1)[:, None, None] + reach[:, :, None] * [-1, 1]


@dataclass(frozen=True)
class Dice:
    """A study that misbehaves as environment variables say, since those are no settings."""

    name: ClassVar[str] = "dice"

    seed: int = 0

    def prepare(self):
        return {"sides": np.array(6)}

    def compute(self, replicates, constants):
        _note(f"{os.getpid()} {index}" for index in replicates)
        fault, _, index = os.environ.get("DICE_FAULT", "none -1").partition(" ")
        if int(index) in replicates:
            {"hang": _hang, "die": _die, "fail": _fail, "warn": _warn}[fault]()
        generators = (np.random.default_rng([self.seed, index]) for index in replicates)
        # Long enough for BLAS to split the sum among threads, if it may.
        rolls = [each.random(20_000) @ each.random(20_000) for each in generators]
        return {"rolls": np.outer(rolls, [1, 2, constants["sides"]])}

    def summarise(self, results):
        return [{"name": "=1+1", "mean": results.arrays["rolls"].mean()}]

    def draw(self, results):
        return {}


# What the toys below read, and their settings do not show.
HIDDEN = {"shift": 0.0, "cut": 0.5, "fail": None}


class Hidden:
    def probabilities(self, context):
        return Threshold(HIDDEN["cut"]).probabilities(context)


@dataclass(frozen=True)
class Noted:
    """Wald's interval, stretched, with a note of each data set."""

    name: str
    stretch: float = 1.0

    def intervals(self, datasets, levels):
        if HIDDEN["fail"] == self.name and len(datasets) == 1:
            _fail()
        _note(self.name for _ in datasets)
        ends = Wald().intervals(datasets, levels)
        return ends + np.diff(ends) * ((self.stretch - 1) * np.array([-0.5, 0.5]) + HIDDEN["shift"])


@dataclass(frozen=True)
class Line:
    """A study whose replicate i is `slope` * i + `base`."""

    name: ClassVar[str] = "line"

    slope: float = 1.0
    base: float = 0.0
    label: str = "plain"

    def prepare(self):
        return {}

    def compute(self, replicates, constants):
        if HIDDEN["fail"] == self.slope and replicates.start > 0:
            raise KeyboardInterrupt
        _note(f"{self.slope:g} {self.base:g} {index}" for index in replicates)
        return {"height": self.slope * np.array(replicates) + self.base + HIDDEN["shift"]}

    def summarise(self, results):
        heights = results.arrays["height"]
        return [{"replicates": len(heights), "mean": heights.mean(), "mean_se": 0.5}]

    def draw(self, results):
        return {}


LINE = """
defaults: [run, _self_, {launcher: local}]
study: tests.studies.toys.Line
out: out
replicates: 4
shard_size: 2
workers: 1
slope: 1
"""


def is_running(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, text=True)
    return state.stdout.strip()[:1] not in ("", "Z")


def _note(lines):
    if journal := os.environ.get("TOY_JOURNAL"):
        with Path(journal).open("a") as file:
            file.writelines(f"{line}\n" for line in lines)


def _hang():
    time.sleep(120)


def _die():
    os._exit(1)


def _fail():
    raise SolverError("It did not converge.")


def _warn():
    warn("A die is loaded.")
