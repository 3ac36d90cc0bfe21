"""Say what the options leave unused, where using it would change the answer."""

from collections.abc import Iterator

from jaxel.readers.chunks import Account, listed, shown
from jaxel.readers.dsjson import COST
from jaxel.readers.options import Options

_COUNTS = {"n", "count", "counts", "freq", "frequency", "impressions", "sample_weight", "pdrop"}


def option_doubts(options: Options, log: Account, files: list[Account]) -> Iterator[str]:
    named = options.action and log.columns  # obp's dictionary gives its actions unasked
    if named and options.has("column") and not (options.has("file") or options.needs_action):
        # Actions 0 and 1 pass for probabilities, and can even give a mean weight of 1.
        yield (
            "--action was not used for a policy: each one's column was read as its probability of "
            "the logged action. For a column of chosen actions, give --policy action:COLUMN."
        )
    is_cost = str(options.reward).lower().endswith(COST)
    if is_cost and not (options.costs or options.negate):
        yield (
            f"{shown(options.reward)} is Vowpal Wabbit's name for a cost, but it was read as a "
            "reward, which reverses the ranking. If lower is better, give --costs."
        )
    for account in [log, *files] if files else []:
        if len({name.rpartition("/")[0] for _, name in account.parts}) > 1:
            yield (
                f"{account.name} is partitioned, so its rows come one partition after another, "
                "and a policy file is matched to the log by order alone. If the two differ in "
                "order, the result is wrong: make the policy a column of the log."
            )


def unused(options: Options, log: Account) -> list[str]:
    """An assumption, if a column that is not read has the name of a count."""
    used = {name.lower() for name in options.columns}
    names = [name for name in log.columns if name.strip().lower() in _COUNTS - used]
    return [
        f"Each row is one event: {listed(names)} is not used. "
        "If a row stands for several, name the column of counts with --count."
    ] * bool(names and not options.count)
