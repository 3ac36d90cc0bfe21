"""The commands and their flags."""

import argparse
import re
from typing import Any, NoReturn

from jaxel import __version__

_EXAMPLES = """\
a policy SPEC is one of:
  COL            a column with the policy's probability of the logged action
  logging        the policy that made the log
  uniform:K      each of K actions alike; plain `uniform` where the format gives K
  always:ACTION  the same action in every event (needs --action)
  action:COL     a column with the action that the policy chooses (needs --action)
  pi_*           one column of probabilities for each action, with * in the action's place
  chance:B=COL   its chance of the action B, of two; or chance:A=0.2,B=0.8 for each action
  file:PATH      a file of probabilities or chosen actions, one row an event, such as vw -p
                 writes; file:PATH#COL takes one column; action:file:PATH and column:file:PATH
                 say that it holds actions, or the logged action's probability

examples:
  jaxel evaluate log.csv --reward click --propensity p --policy logging --policy p_new
  jaxel evaluate trial.csv --reward revenue --reward-range observed --action arm \\
      --propensity 0.5 --policy always:A --policy always:B --cluster customer --covariates age,city
  jaxel evaluate events.json.gz --policy logging --policy uniform --report report.html
"""
_STUDY_USAGE = """\
%(prog)s NAME [KEY=VALUE ...] [--multirun]    run a study; NAME --help lists its keys
       %(prog)s new NAME                             write NAME.py and NAME.yaml to start from
       %(prog)s resume DIR [replicates=N]            finish or extend a study or a sweep
       %(prog)s collect DIR                          write a sweep's table, figure and LaTeX"""
_STUDY_EXAMPLES = """\
examples:
  jaxel study coverage preset=quick
  jaxel study coverage --multirun environment.slope=1,3 out=outputs/slopes
  jaxel study resume outputs/slopes replicates=20000 launcher=slurm_cpu
"""
_FIRST_EXAMPLES = """\
examples (COMMAND --help has more):
  jaxel demo
  jaxel evaluate log.csv --reward click --propensity p --policy logging --policy p_new
  jaxel study coverage preset=quick
"""
_RANGES = ("--reward-range", "--guardrail-range")
_NEGATIVE_NUMBER = re.compile(r"-(\.?\d|inf)")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # Refuse abbreviated flags: one that works today could become ambiguous when a flag is
        # added.
        super().__init__(
            allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **options
        )

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxel: error: {message}. See `{self.prog} --help`.\n")


class _Once(argparse.Action):
    """Refuses a flag given twice with different values, where argparse would keep the last."""

    def __call__(self, parser: Any, namespace: Any, values: Any, flag: str | None = None) -> None:
        values = "observed" if values == ["observed"] * 2 else values
        seen = vars(namespace).setdefault("_seen", set())
        if self.dest in seen and getattr(namespace, self.dest) != values:
            parser.error(f"{flag} is given twice, with different values")
        seen.add(self.dest)
        setattr(namespace, self.dest, values)


def parse(words: list[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="jaxel",
        description="Bayesian inference on contextual bandit policies by empirical likelihood.",
        epilog=_FIRST_EXAMPLES,
    )
    parser.add_argument("--version", action="version", version=f"jaxel {__version__}")
    commands = parser.add_subparsers(
        dest="command", required=True, metavar="{evaluate,study,demo,check-device}"
    )
    _add_evaluate(commands)
    _add_study(commands)
    _add_demo(commands)
    summary = "Check a GPU's answers against the CPU's, and time both."
    commands.add_parser("check-device", help=summary, description=summary)
    return parser.parse_args(_with_two_ends(words))


def _with_two_ends(words: list[str]) -> list[str]:
    """Rewrite the words after --reward-range and --guardrail-range so that argparse accepts them.

    These flags take two values, so the single word `observed` is doubled. A negative number gets a
    leading space, without which argparse takes -1e3 for a flag.
    """
    found: list[str] = []
    for word in words:
        flag, _, value = word.partition("=")
        if flag in _RANGES and value == "observed":
            found += [flag, value, value]
        elif word == "observed" and found and found[-1] in _RANGES:
            found += [word, word]
        else:
            is_end = set(found[-2:]) & set(_RANGES) and _NEGATIVE_NUMBER.match(word)
            found.append(f" {word}" if is_end else word)
    return found


def _end(word: str) -> float | str:
    try:
        return word if word == "observed" else float(word)
    except ValueError:
        raise argparse.ArgumentTypeError(f"give two numbers or observed, not {word!r}") from None


def _add_evaluate(commands: Any) -> None:
    summary = "Estimate policies' values from a log, and compare each with the first."
    parser = commands.add_parser(
        "evaluate",
        help=summary,
        description=summary,
        usage="%(prog)s FILE --reward COL --propensity COL --policy SPEC [options]",
        epilog=_EXAMPLES,
    )
    parser.register("action", None, _Once)
    parser.add_argument(
        "file", metavar="FILE", help="the log: a file, a Parquet folder, or - for standard input"
    )

    add = parser.add_argument_group("what to evaluate").add_argument
    add("--reward", metavar="COL", help="the rewards (Vowpal Wabbit logs have their own)")
    add(
        "--propensity",
        metavar="COL",
        help="the logging policy's probability of the logged action: a column, or one number for "
        "all rows, such as 0.5 or 1/3; or one for each action, as in A=0.25,B=0.75",
    )
    add("--policy", action="append", metavar="SPEC", help="a policy; the first is the baseline")
    add(
        "--weight",
        action="append",
        dest="policy",  # one list keeps the order in which policies were given
        type="weight:{}".format,
        metavar="COL",
        help="a policy as ready-made importance weights (needs --max-weight)",
    )
    add(
        "--action",
        metavar="COL",
        help="the logged actions; the propensities are checked against them",
    )
    add("--count", metavar="COL", help="how many events each row stands for")
    add("--trials", metavar="COL", help="the reward counts the successes among this many events")
    add("--per", metavar="COL", help="the reward is a total over this, as clicks are over views")
    add("--sample-weight", metavar="COL", help="survey weights, which add no events")
    add(
        "--quantile", type=float, metavar="Q", help="of the reward, for its mean; 0.5 is the median"
    )
    add("--costs", action="store_true", help="the rewards are costs, so lower is better")

    add = parser.add_argument_group("clusters, covariates and segments").add_argument
    add("--cluster", metavar="COL", help="rows that share this value are not independent")
    add("--covariates", metavar="A,B,C", help="columns known before the action, for a reward model")
    add("--categorical", metavar="A,B", help="covariates that only look like numbers")
    add(
        "--estimate-propensity",
        action="store_true",
        help="fit the propensities from the covariates; with none, take each action's share",
    )
    add("--reward-model", metavar="NAME", help="a scikit-learn estimator (default: additive ridge)")
    add("--propensity-model", metavar="NAME", help="the same (default: multinomial logit)")
    add("--predictions", metavar="COL", help="your own predicted rewards: COL, or A=COL,B=COL")
    add("--by", metavar="COL", help="repeat the analysis in each segment")

    add = parser.add_argument_group("a second outcome").add_argument
    ends = {"type": _end, "nargs": 2, "default": (0, 1), "metavar": ("LO", "HI")}
    add("--guardrail", metavar="COL", help="an outcome that should not worsen")
    add("--guardrail-margin", type=float, default=0, metavar="X", help="by more than this (0)")
    add("--guardrail-range", **ends, help="as --reward-range")
    add("--guardrail-costs", action="store_true", help="lower is better for the guardrail")

    add = parser.add_argument_group("assumptions").add_argument
    add(
        "--max-weight",
        action="append",
        metavar="X",
        help="the largest weight that could occur, or NAME=X for one policy (default: from the "
        "propensities)",
    )
    add("--assume", action="append", metavar="CHECK", help="go on though this check fails")
    add(
        "--reward-range",
        **ends,
        help="the least and the greatest possible reward (default: 0 1), or the one word observed",
    )
    add("--prior", help="on each value: flat, anchored, beta:A,B or mean:M,strength:S")
    add("--level", type=float, default=0.95, metavar="P", help="of intervals (default: 0.95)")
    add(
        "--anytime",
        action="store_true",
        help="add intervals that hold however often you look, even if the logger adapts",
    )
    add("--seed", type=int, default=0, metavar="N", help="for posterior draws (default: 0)")
    add(
        "--draws",
        type=int,
        metavar="N",
        help="effective draws behind the choice among three or more policies; 0 skips it "
        "(default: 20000, and fewer for a long log)",
    )

    add = parser.add_argument_group("reading the file").add_argument
    add(
        "--format",
        metavar="NAME",
        help="csv, tsv, jsonl, parquet, xlsx, dsjson, cb, cb_adf or slates (default: detected)",
    )
    add("--skip-bad-rows", action="store_true", help="count and leave out damaged rows")
    add("--sheet", metavar="NAME", help="the worksheet, where several could be the log")
    add("--decimal", metavar="MARK", help="'.' or ',', where the file leaves it in doubt")

    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print JSON instead of tables")
    add("--sensitivity", action="store_true", help="repeat under other bounds, ranges and priors")
    add("--report", metavar="OUT.html", help="write a self-contained page")
    add("--save", metavar="FILE", help="write a file that jaxel.load opens")


def _add_study(commands: Any) -> None:
    summary = "Run, resume and collect simulation studies and sweeps."
    parser = commands.add_parser(
        "study", help=summary, description=summary, usage=_STUDY_USAGE, epilog=_STUDY_EXAMPLES
    )
    parser.add_argument(
        "name",
        metavar="NAME",
        help="coverage, comparison, policies, bmi, calibration, adaptive, learning, approximation, "
        "or a config of your own",
    )
    words = parser.add_argument("words", nargs=argparse.REMAINDER, help=argparse.SUPPRESS)
    words.required = False


def _add_demo(commands: Any) -> None:
    summary = "Compute the paper's BMI analysis, and print it beside the paper's figures."
    parser = commands.add_parser("demo", help=summary, description=summary)
    add = parser.add_mutually_exclusive_group().add_argument
    add("--plot", metavar="FILE", default="jaxel-demo.png", help="(default: %(default)s)")
    add("--no-plot", action="store_true", help="write no file")
