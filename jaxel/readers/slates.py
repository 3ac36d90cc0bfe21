"""Slates: events with an action in each of several slots, and one reward.

A reader yields one row for each slot, and that row is checked like any single decision. A slate's
rows then become one event, with the pseudo-inverse weight of Swaminathan and others (2017): 1 + Σ
(w − 1), over the weights w of its slots.
"""

import numpy as np

from jaxel._checks import Floats
from jaxel.errors import InputError
from jaxel.readers.actions import Events
from jaxel.readers.options import Options
from jaxel.readers.screen import Screen
from jaxel.readers.tally import rows_of

ASSUMPTION = (
    "Each slate has the pseudo-inverse weight: 1, plus the sum over its slots of the slot's weight "
    "less 1. That assumes that the expected reward is a sum of one term a slot, with no "
    "interaction between slots, and that the logger drew the slots independently. A weight bound "
    "that is given or inferred is a slot's."
)


def whole_slates(screen: Screen, options: Options) -> Floats:
    """Return each row's slate id, and mark all of a slate's slots unusable if any one is."""
    slates = np.asarray(screen.chunk.slates, float)
    is_of_the_whole = any(one.column or one.by_action or one.always for one in options.policies)
    if options.is_modelled or options.is_ratio or options.count or options.trials:
        raise InputError(
            f"{screen.account.name} holds slates, which take no model and no column of sizes. "
            "Leave those options out."
        )
    if is_of_the_whole and screen.chunk.decisions:
        raise InputError(
            f"{screen.account.name} holds slates, so a policy needs a probability for each slot. "
            "Give --policy logging, uniform, or file:PATH with one row a slot."
        )
    screen.usable &= ~np.isin(slates, slates[~screen.usable])
    return slates


def as_slates(slots: Events, options: Options, bounds: Floats) -> tuple[Events, Floats]:
    """Combine each slate's slots into one event, and the slots' weight bounds into a slate's."""
    _, firsts, slates, _ = np.unique_all(slots["slate"])
    counts = slots["count"]  # a merged row stands for several equal slots of its slate
    events = rows_of(slots, firsts) | {"count": np.ones(len(firsts))}
    bounds = 1 + np.bincount(slates, counts).max() * (bounds - 1)
    for policy, limits in zip(options.policies, bounds, strict=True):
        # The sum is clipped because rounding could carry it past its bounds.
        if (key := ("weight", policy.name)) in slots:
            events[key] = np.clip(1 + np.bincount(slates, counts * (slots[key] - 1)), *limits)
    return events, bounds
