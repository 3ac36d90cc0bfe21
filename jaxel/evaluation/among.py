"""The choice among three or more policies, from the joint posterior of them all."""

from typing import Any, NamedTuple

from jaxel._checks import MAX_POLICIES, Floats
from jaxel.analysis.robustness.priors import ValuePrior
from jaxel.display.tables import Table
from jaxel.errors import JaxelError, warn
from jaxel.readers.log import Log

# The limits on the default effective number of posterior draws. Each draw costs a pass over the
# distinct rows, so a large log gets fewer. `FEWEST_DRAWS` still keeps a probability's standard
# error at 0.01 or less.
MOST_DRAWS, FEWEST_DRAWS = 20_000, 2_500
_DRAWS_TIMES_ROWS = 2e8
_PLOTTED_DRAWS = 10_000


class Chosen(NamedTuple):
    entry: dict[str, Any]
    tables: list[Table]
    draws: Floats  # draws from the joint posterior, for the report's pair plot


def choose_among(
    log: Log, prior: ValuePrior, level: float, seed: int, draws: int | None
) -> Chosen | None:
    """Compute which policy is best, from the joint posterior of them all.

    On failure this warns and returns None, since the evaluation's other answers are still valid.
    """
    from jaxel.posteriors.choice import choose

    data = log.data
    if data.policies > MAX_POLICIES:
        warn(
            f"It is left out, because a joint posterior takes at most {MAX_POLICIES} policies and "
            f"there are {data.policies}. Evaluate the most promising ones together."
        )
        return None
    size = min(max(_DRAWS_TIMES_ROWS // len(data._atoms.counts), FEWEST_DRAWS), MOST_DRAWS)
    try:
        post = prior.posterior(data, seed=seed, effective_size=draws or int(size))
    except JaxelError as error:
        warn(f"It is left out. {error}")
        return None
    choice = choose(post, baseline=0, level=level, lower_is_better=log.lower_is_better)
    entry = choice.to_dict()
    if entry["policies"][choice.best]["p_best"] < level:
        entry["best"] = None
    return Chosen(entry, choice.tables()[:1], post.sample(_PLOTTED_DRAWS, seed))
