"""Simulated bandits: the protocols, the paper's environment and learner, logs and true values."""

from jaxel.simulation.classification import ClassificationBandit, bundled_bandit
from jaxel.simulation.many_arms import ManyArms
from jaxel.simulation.paper_bandit import PaperBandit
from jaxel.simulation.policies import Oracle, UpperBoundLearner, paper_policies
from jaxel.simulation.protocols import Environment, Learner, Policy, TableEnvironment
from jaxel.simulation.ridge import RidgeLearner
from jaxel.simulation.rounds import training_rounds
from jaxel.simulation.simulator import Simulator
from jaxel.simulation.tables import (
    ClickLog,
    ConfoundedTrial,
    GreedyLog,
    MatchedTrial,
    NullTrial,
    RandomisedTrial,
)
from jaxel.simulation.variants import ContinuousBandit, EpsilonGreedyBandit, SoftmaxBandit

__all__ = [
    "ClassificationBandit",
    "ClickLog",
    "ConfoundedTrial",
    "ContinuousBandit",
    "Environment",
    "EpsilonGreedyBandit",
    "GreedyLog",
    "Learner",
    "ManyArms",
    "MatchedTrial",
    "NullTrial",
    "Oracle",
    "PaperBandit",
    "Policy",
    "RandomisedTrial",
    "RidgeLearner",
    "Simulator",
    "SoftmaxBandit",
    "TableEnvironment",
    "UpperBoundLearner",
    "bundled_bandit",
    "paper_policies",
    "training_rounds",
]
