"""Environments with several outcomes a round."""

from collections.abc import Mapping
from typing import Any

from jaxel.errors import InputError


class OneOutcome:
    """A view of an environment with several outcomes, in which the outcome `name` is the reward.

    A round's random key decides all its outcomes, so two views of one environment log the same
    rounds, and differ only in the reward.
    """

    def __init__(self, environment: Any, name: str) -> None:
        self.whole, self.name = environment, name

    def __getattr__(self, member: str) -> Any:
        found = getattr(object.__getattribute__(self, "whole"), member)
        if member == "training":
            return OneOutcome(found, self.name)
        return (
            self._entry(found) if member == "reward_range" and isinstance(found, Mapping) else found
        )

    def reward(self, key: Any, context: Any, action: Any) -> Any:
        return self._entry(self.whole.reward(key, context, action))

    def mean_rewards(self, context: Any) -> Any:
        return self._entry(self.whole.mean_rewards(context))

    def _entry(self, outcomes: Any) -> Any:
        names = list(outcomes) if isinstance(outcomes, Mapping) else []
        if self.name not in names:
            raise InputError(
                f"The target names the outcome {self.name!r}, but the environment has {names}. "
                "Its reward and mean_rewards give a dictionary, with one entry an outcome."
            )
        return outcomes[self.name]
