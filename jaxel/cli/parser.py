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
  action:COL     a column with the action that the policy chooses (needs --action)
  file:PATH      a file of probabilities or chosen actions, one row an event, such as vw -p
                 writes; file:PATH#COL takes one column; action:file:PATH and column:file:PATH
                 say that it holds actions, or the logged action's probability

examples:
  jaxel evaluate log.csv --reward click --propensity p --policy logging --policy p_new
  jaxel evaluate events.json.gz --policy logging --policy uniform --report report.html
"""
_STUDY_USAGE = """\
%(prog)s NAME [KEY=VALUE ...] [--multirun]    run a study; NAME --help lists its keys
       %(prog)s new NAME                             write NAME.py and NAME.yaml to start from
       %(prog)s resume DIR [replicates=N]            finish or extend a study or a sweep
       %(prog)s collect DIR                          write a sweep's table, figure and LaTeX"""
_NEGATIVE_NUMBER = re.compile(r"-(\.?\d|inf)")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(
            allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **options
        )

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxel: error: {message}. See `{self.prog} --help`.\n")


class _Once(argparse.Action):
    """A second value would otherwise replace the first in silence."""

    def __call__(self, parser: Any, namespace: Any, values: Any, flag: str | None = None) -> None:
        seen = vars(namespace).setdefault("_seen", set())
        if self.dest in seen and getattr(namespace, self.dest) != values:
            parser.error(f"{flag} is given twice, with different values")
        seen.add(self.dest)
        setattr(namespace, self.dest, values)


def parse(words: list[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="jaxel",
        description="Bayesian inference on contextual bandit policies by empirical likelihood.",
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
    return parser.parse_args(_with_negative_ends(words))


def _with_negative_ends(words: list[str]) -> list[str]:
    """argparse takes -1e3 for a flag, unless a space leads it."""
    return [
        f" {word}"
        if "--reward-range" in words[max(at - 2, 0) : at] and _NEGATIVE_NUMBER.match(word)
        else word
        for at, word in enumerate(words)
    ]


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
    add("--propensity", metavar="COL", help="the logging policy's probability of the logged action")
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
    add("--costs", action="store_true", help="the rewards are costs, so lower is better")

    add = parser.add_argument_group("assumptions").add_argument
    add(
        "--max-weight",
        type=float,
        metavar="X",
        help="the largest weight that could occur (default: from the smallest propensity)",
    )
    add(
        "--reward-range",
        type=float,
        nargs=2,
        default=(0, 1),
        metavar=("LO", "HI"),
        help="the least and the greatest possible reward (default: 0 1)",
    )
    add("--prior", help="on each policy's value: beta:A,B or mean:M,strength:S (default: flat)")
    add("--level", type=float, default=0.95, metavar="P", help="of intervals (default: 0.95)")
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
        help="csv, tsv, jsonl, parquet, xlsx, dsjson, cb or cb_adf (default: detected)",
    )
    add("--skip-bad-rows", action="store_true", help="count and leave out damaged rows")
    add("--sheet", metavar="NAME", help="the worksheet, where several could be the log")
    add("--decimal", metavar="MARK", help="'.' or ',', where the file leaves it in doubt")

    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print JSON instead of tables")
    add("--sensitivity", action="store_true", help="repeat under other weight bounds and priors")
    add("--report", metavar="OUT.html", help="write a self-contained page")
    add("--save", metavar="FILE", help="write a file that jaxel.load opens")


def _add_study(commands: Any) -> None:
    summary = "Run, resume and collect simulation studies and sweeps."
    parser = commands.add_parser("study", help=summary, description=summary, usage=_STUDY_USAGE)
    parser.add_argument(
        "name",
        metavar="NAME",
        help="coverage, comparison, policies, bmi, calibration, learning, approximation, "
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
