"""`jaxel evaluate`."""

import json
import os
import re
import shlex
import sys
from argparse import Namespace
from contextlib import suppress
from typing import Any

from jaxel._cache import enable_compilation_cache
from jaxel._checks import check_level, check_whole
from jaxel._keywords import command_line
from jaxel.cli.outputs import checked_outputs, stream_identity, tell
from jaxel.errors import InputError, collected_warnings
from jaxel.readers import read_log
from jaxel.readers.options import checked_reward_range
from jaxel.readers.policies import parse_policy

_READER_OPTIONS = (
    *("policy", "reward", "propensity", "action", "count", "max_weight", "reward_range"),
    *("costs", "skip_bad_rows", "format", "sheet", "decimal"),
    *("cluster", "covariates", "estimate_propensity", "reward_model", "propensity_model", "by"),
    *("predictions", "guardrail", "guardrail_margin", "guardrail_range", "guardrail_costs"),
    *("trials", "per", "sample_weight", "categorical", "assume"),
)
_PRIORS = (
    r"beta:(?P<a>[^,]+),(?P<b>[^,]+)",
    r"mean:(?P<mean>[^,]+),strength:(?P<strength>[^,]+)",
    r"strength:(?P<strength>[^,]+),mean:(?P<mean>[^,]+)",
)


@command_line()
def evaluate(arguments: Namespace, words: list[str]) -> None:
    level = check_level(arguments.level, "--level")
    quantile = None if arguments.quantile is None else check_level(arguments.quantile, "--quantile")
    seed = check_whole(arguments.seed, "--seed", least=0)
    draws = None if arguments.draws is None else check_whole(arguments.draws, "--draws", least=0)
    inputs = [
        arguments.file,
        *filter(None, (parse_policy(s).source for s in arguments.policy or ())),
    ]
    outputs = checked_outputs({"--report": arguments.report, "--save": arguments.save}, inputs)
    limits = checked_reward_range(arguments.reward_range)
    if not isinstance(limits, str):
        _prior(arguments.prior, limits)  # check --prior now, before a long read of the log

    # `show_pairs` prints the pairwise comparisons early. If they went to standard output, `shown`
    # holds that partial evaluation, so that the final print can leave them out.
    shown = None

    def show_pairs(pairs: Any) -> None:
        nonlocal shown
        shown = None if arguments.json else pairs
        with suppress(OSError):  # a closed pipe must not stop --save and --report being written
            print(
                pairs._pairwise(), end="\n\n", file=sys.stdout if shown else sys.stderr, flush=True
            )

    with collected_warnings():  # silence warnings here, since `result.warnings` lists them all
        log = read_log(arguments.file, **{key: getattr(arguments, key) for key in _READER_OPTIONS})
        enable_compilation_cache()
        from jaxel import evaluation

        result = evaluation.evaluate(
            log,
            level=level,
            prior=_prior(arguments.prior, log.data.reward_range),
            sensitivity=arguments.sensitivity,
            seed=seed,
            draws=draws,
            anytime=arguments.anytime,
            on_pairs=show_pairs,
            quantile=quantile,
        )

    # The printed tables end with the warnings. Repeat them on standard error only for JSON, or if
    # the two streams go to different places.
    if arguments.json or stream_identity(sys.stdout) != stream_identity(sys.stderr):
        for message in result.warnings:
            tell("warning", message)
    try:
        if "--save" in outputs:
            result.save(outputs["--save"])
        if "--report" in outputs:
            from jaxel.report import write_report

            for path in filter(None, [*inputs, arguments.report, arguments.save]):
                words = [
                    word.replace(path, os.path.basename(os.path.normpath(path))) for word in words
                ]
            write_report(result, outputs["--report"], shlex.join(["jaxel", *words]))
    finally:
        # Print the result even if saving failed. Printing comes last so that a closed pipe cannot
        # stop the files being written.
        text = result._after_pairs(len(shown.warnings)) if shown else result
        print(json.dumps(result.to_dict(), indent=2) if arguments.json else text)


def _prior(spec: str | None, reward_range: tuple[float, float]) -> Any:
    if spec is None or spec in ("flat", "anchored"):
        return spec
    text = spec.lower().replace(" ", "").replace("=", ":")
    parts = next(filter(None, (re.fullmatch(form, text) for form in _PRIORS)), None)
    try:
        numbers = {key: float(value) for key, value in parts.groupdict().items()} if parts else {}
    except ValueError:
        numbers = {}
    if not numbers:
        raise InputError(
            f"--prior is {spec!r}. Give flat, anchored, beta:A,B or mean:M,strength:S, such as "
            "beta:1,199 or mean:0.005,strength:200. The strength is how many events it is worth."
        )
    from jaxel.posteriors.priors import beta_prior

    try:
        return beta_prior(**numbers, reward_range=reward_range)
    except InputError as error:
        raise InputError(f"--prior {spec}: {error}") from None
