"""The paper's Table 1: the policies' true values, with their spread over learning seeds."""

from jaxel.cli import study_script

if __name__ == "__main__":
    study_script("policies")
