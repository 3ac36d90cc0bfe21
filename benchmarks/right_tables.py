"""How often the checks stop a table that is right, whatever else it holds and however sorted."""

import io
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import jaxel
from benchmarks.common import Row
from jaxel.analysis.soundness import too_few_units, wrong_weights
from jaxel.claims import Claims

DESIGNS = (
    *("two arms", "three arms", "uneven arms", "estimated shares", "covariates", "clusters"),
    *("counts", "trials", "per", "sample weights", "segments"),
    *("contextual, two actions", "contextual, five actions", "observational"),
)
_ORDERS = (None, None, "arm", "arm", "y", "date", "minutes", "status", "region")


def right_table(design: str, seed: int) -> tuple[pd.DataFrame, dict[str, Any]]:
    """A table, and options that are true of it."""
    rng = np.random.default_rng([seed, DESIGNS.index(design)])
    size = int(rng.choice([200, 600, 2000, 6000]))
    labels = np.array([*"ABCDE"][: {"three arms": 3, "contextual, five actions": 5}.get(design, 2)])
    x, day, region = rng.normal(size=size), rng.integers(28, size=size), rng.integers(5, size=size)
    logits = np.zeros((size, len(labels)))
    if design.startswith(("contextual", "observational")):
        logits = np.outer(np.tanh(x), rng.uniform(-1, 1, len(labels)))
        logits[:, 0] += (design != "observational") * (day / 28 + region / 5 - 1)
    logits[:, 0] += np.log(4) * (design in ("uneven arms", "estimated shares"))
    chances = np.exp(logits) / np.exp(logits).sum(axis=1, keepdims=True)
    unit = (
        rng.integers(rng.choice([40, 150]), size=size) if design == "clusters" else np.arange(size)
    )
    arm = (rng.random(size)[unit, None] > chances.cumsum(axis=1)).sum(axis=1)
    merit = x + rng.normal(size=size)[unit] + day / 28 + region / 5 + rng.choice([0, 0.5]) * arm
    is_binary = design in ("counts", "trials", "per") or rng.random() < 0.5
    y = 1 * (merit > rng.choice([1, 3])) if is_binary else np.exp(merit / 2).round(2)

    dates = (np.datetime64("2025-03-01") + day).astype(str)
    table = pd.DataFrame({"arm": labels[arm], "y": y, "x": x.round(3), "date": dates})
    table["region"] = np.array(["north", "south", "east", "west", "centre"])[region]
    table["event_id"], table["user_id"] = np.arange(size), [f"u{each}" for each in unit]
    table["item_id"], table["treated"] = rng.integers(size // 4, size=size), 1 * (arm > 0)
    table["creative"] = table.arm + rng.integers(2, size=size).astype(str)
    table["minutes"] = np.exp(merit / 2 + arm).round(1)
    table["visits"] = rng.poisson(1 + 2 * arm + (merit > 1))
    table["status"] = np.where(rng.random(size) < 0.2 + 0.3 * (arm > 0), "stayed", "left")
    table["purchase_date"] = np.where(merit + arm > 2, dates, "")

    options: dict[str, Any] = {"reward": "y", "action": "arm", "propensity": f"1/{len(labels)}"}
    options |= {"policy": [f"always:{label}" for label in labels]}
    options |= {"reward_range": (0, 1) if is_binary else "observed"}
    estimated = {"propensity": None, "estimate_propensity": True}
    by_design: dict[str, dict[str, Any]] = {
        "uneven arms": {"propensity": "A=0.8,B=0.2"},
        "estimated shares": estimated,
        "observational": estimated | {"covariates": ["x", "region"]},
        "covariates": {"covariates": ["x", "region"]},
        "clusters": {"cluster": "user_id"},
        "segments": {"by": "region"},
        "sample weights": {"sample_weight": "w"},
        "per": {"per": "views"},
        "counts": {"count": "n"},
        "trials": {"trials": "n"},
    }
    options |= by_design.get(design, {})
    if design.startswith("contextual"):
        wishes = np.exp(np.outer(x, rng.normal(size=len(labels))))
        wishes /= wishes.sum(axis=1, keepdims=True)
        table["p"], table["p_new"] = (
            each[np.arange(size), arm].round(6) for each in (chances, wishes)
        )
        table["pick"] = labels[wishes.argmax(axis=1)]
        options |= {"propensity": "p", "policy": ["logging", "p_new", "action:pick", "always:A"]}
    elif design == "sample weights":
        table["w"] = np.exp(x / 2 + 5).round(2)
    elif design == "per":
        table["views"] = 1 + rng.poisson(3 + 3 * arm)
        table["y"] = rng.binomial(table.views, 1 / (1 + np.exp(2 - merit)))
    elif design == "counts":
        table = table.groupby(["date", "arm", "y"]).size().reset_index(name="n")
    elif design == "trials":
        table = table.groupby(["date", "arm"]).y.agg(y="sum", n="size").reset_index()
    if (order := _ORDERS[rng.integers(len(_ORDERS))]) in table:
        table = table.sort_values(order, kind="stable")
    return table, options


def stopped_by(design: str, seed: int) -> str | None:
    """The check that stops this table, in `read_log` or in `evaluate`."""
    table, options = right_table(design, seed)
    try:
        data = jaxel.read_log(io.StringIO(table.to_csv(index=False)), **options).data
        Claims().hold([*too_few_units(data), *wrong_weights(data)])
    except jaxel.InputError as error:
        return re.findall(r"assume\W+(\w+)", str(error))[-1]
    return None


def false_alarms(tables: int = 300) -> Iterator[Row]:
    """Right tables of each design, and those that a check stopped."""
    for design in DESIGNS:
        stops = Counter(filter(None, (stopped_by(design, seed) for seed in range(tables))))
        checks = ", ".join(f"{name} {count}" for name, count in stops.items())
        yield {"design": design, "tables": tables, "stopped": stops.total(), "by": checks}
