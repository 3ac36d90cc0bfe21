"""The paper's Figure 2: the probability that the new policy beats the baseline."""

from jaxel.cli import study_script

if __name__ == "__main__":
    study_script("comparison")
