"""Simulated bandits: the protocols, the paper's environment and learner, logs and true values."""

from jaxel.simulation.paper_bandit import PaperBandit
from jaxel.simulation.policies import Oracle, UpperBoundLearner, paper_policies
from jaxel.simulation.protocols import Environment, Learner, Policy
from jaxel.simulation.rounds import training_rounds
from jaxel.simulation.simulator import Simulator

__all__ = [
    "Environment",
    "Learner",
    "Oracle",
    "PaperBandit",
    "Policy",
    "Simulator",
    "UpperBoundLearner",
    "paper_policies",
    "training_rounds",
]
