"""Write docs/api.md from the docstrings: `python docs/make_api.py`."""

import dataclasses
import enum
import inspect
import pkgutil
import re
import textwrap
from collections.abc import Iterator
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any, ClassVar, get_origin

PAGE = Path(__file__).with_name("api.md")
WIDTH = 100

INTRODUCTION = """\
# API

This page defines what is public: a name that it does not list may change in any release. It is
written from the docstrings by `python docs/make_api.py`.
"""
RESULTS_NOTE = """\
These come back from the calls above. Their listed members are public; their constructors and the
modules that define them are not.
"""
BATCH_CALLS = ("grid_posteriors", "mles", "wilks_intervals")
RECEIVED = ("Results", "Sweep")
RESULTS = {
    "estimates": ("Maximum", "Interval"),
    "pure.problem": ("Problem",),
    "pure.equations": ("Equations",),
    "pure.posterior": ("PurePosterior",),
    "posteriors.base": ("Posterior",),
    "posteriors.line": ("LinePosterior",),
    "posteriors.draws": ("DrawsPosterior", "SamplerReport", "SampledRegion"),
    "posteriors.regions": ("HPDInterval", "HPDRegion"),
    "posteriors.priors": ("BetaPrior",),
    "posteriors.choice": ("Choice",),
    "readers.log": ("Log",),
    "evaluation.result": ("Evaluation",),
    "analysis.diagnostics": ("Diagnostics", "PolicyDiagnostics"),
    "analysis.planning": ("Plan",),
    "analysis.guaranteed": ("GuaranteedInterval",),
    "analysis.robustness.sweep": ("Sensitivity", "SensitivityRow"),
    "analysis.learning": ("LearnedPolicy",),
    "simulation.simulator": ("Logs", "TrueValues"),
    "simulation.rounds": ("Round",),
}


def public_modules() -> dict[str, list[str]]:
    return {
        "jaxel": import_module("jaxel").__all__,
        "jaxel.inference": list(BATCH_CALLS),
        **{
            name: import_module(name).__all__
            for name in ("jaxel.pure", "jaxel.rivals", "jaxel.simulation", "jaxel.studies")
        },
    }


def page() -> str:
    modules = public_modules()
    results = [
        pkgutil.resolve_name(f"jaxel.{module}:{name}")
        for module, names in RESULTS.items()
        for name in names
    ]
    contents = [
        f"| [`{module}`](#{module.replace('.', '')}) | {_listed(names)} |"
        for module, names in modules.items()
    ]
    contents.append(f"| [Results](#results) | {_listed([each.__name__ for each in results])} |")
    blocks = [INTRODUCTION, "\n".join(["| Where | Names |", "| --- | --- |", *contents])]
    for module, names in modules.items():
        blocks += [f"## {module}", _markdown(import_module(module).__doc__)]
        for name in names:
            blocks += _entry(f"{module}.{name}", getattr(import_module(module), name), True)
    blocks += ["## Results", RESULTS_NOTE]
    for result in results:
        blocks += _entry(result.__name__, result, False, listed=results)
    return "\n\n".join(block.strip() for block in blocks if block) + "\n"


def _listed(names: list[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def _entry(title: str, thing: Any, called: bool, listed: Any = ()) -> Iterator[str]:
    yield f"### `{title}`"
    is_class = inspect.isclass(thing)
    if called and not (is_class and _is_never_called(thing)):
        call = textwrap.fill(
            _call(thing.__name__, thing), WIDTH, subsequent_indent="    ", break_long_words=False
        )
        yield f"```text\n{call}\n```"
    yield _markdown(_written_doc(thing))
    if not is_class:
        return
    parents = [base for base in thing.__mro__[1:] if base in listed]
    if parents:
        yield f"It also has every member of `{parents[0].__name__}`."
    if issubclass(thing, enum.Enum):
        yield f"Values: {_listed([member.name for member in thing])}."
        return
    if (fields := _fields(thing)) and (not called or _is_never_called(thing)):
        yield f"Fields: {_listed(fields)}."
    yield "\n".join(_members(thing, {name for base in parents for name in dir(base)}))


def _is_never_called(cls: type) -> bool:
    """Users catch, compare with, implement or receive these."""
    received = issubclass(cls, BaseException | enum.Enum | tuple) or cls.__name__ in RECEIVED
    return received or getattr(cls, "_is_protocol", False)


def _fields(cls: type) -> list[str]:
    if dataclasses.is_dataclass(cls):
        names = [field.name for field in dataclasses.fields(cls)]
    else:
        annotations = inspect.get_annotations(cls)
        names = [name for name, kind in annotations.items() if get_origin(kind) is not ClassVar]
    return [name for name in names if not name.startswith("_")]


def _members(cls: type, inherited: set[str]) -> Iterator[str]:
    """A line for each method and property. A study's are its protocol's, and listed there."""
    own = [base for base in cls.__mro__ if base.__module__.startswith("jaxel.")]
    is_study = dataclasses.is_dataclass(cls) and hasattr(cls, "summarise")
    for name in [] if is_study else dict.fromkeys(key for base in own for key in vars(base)):
        member = inspect.getattr_static(cls, name)
        if name.startswith("_") or name in inherited:
            continue
        if isinstance(member, property | cached_property):
            label = name
        elif inspect.isfunction(member):
            label = _call(name, member)
        else:
            continue
        docs = (vars(base)[name].__doc__ for base in own if name in vars(base))
        prose = inspect.cleandoc(next(filter(None, docs), "")).partition(">>>")[0]
        yield _bullet(f"`.{label}`", prose)


def _call(name: str, function: Any) -> str:
    """The signature without annotations, whose text differs between versions of Python."""
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    return f"{name}{inspect.Signature(parameters)}".replace("<factory>", "...")


def _written_doc(thing: Any) -> str:
    """Dataclasses and named tuples with no docstring get their signature as one."""
    doc = thing.__doc__ or ""
    return "" if doc.startswith(f"{thing.__name__}(") else doc


def _markdown(doc: str | None) -> str:
    blocks = []
    for block in inspect.cleandoc(doc or "").split("\n\n"):
        if block.startswith(">>>"):
            blocks.append(f"```text\n{block}\n```")  # ruff would reformat a pycon block
        elif block.startswith(("Args:\n", "Attributes:\n")):
            items = re.split(r"\n {4}(?=\S)", block)[1:]
            pairs = (item.split(": ", 1) for item in items)
            blocks.append("\n".join(_bullet(_listed(a.split(", ")), b) for a, b in pairs))
        else:
            blocks.append(block)
    return "\n\n".join(blocks)


def _bullet(label: str, text: str) -> str:
    return f"- {label}: {' '.join(text.split())}".removesuffix(": ")


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
