"""Record a release, once: `python -m tests.promises.record FOLDER`, with that release installed.

It reads the API page, the scripts and the configs that lie beside the imported package.
"""

import enum
import functools
import inspect
import json
import pkgutil
import re
import shutil
import subprocess
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np
from omegaconf import OmegaConf

import jaxel
from tests.promises import programs

ROOT = Path(jaxel.__file__).parents[1]
# One process for all the commands, since each would otherwise wait for JAX.
_PRINT_CONFIGS = """
import runpy, sys
sys.path.insert(0, "experiments")
for command in sys.argv[1:]:
    script, *overrides = command.split()
    sys.argv = [f"experiments/{script}.py", "--cfg", "job", *overrides]
    runpy.run_path(sys.argv[0], run_name="__main__")
    print("---")
"""


def find(name):
    """What a heading of the API page stands for."""
    results = programs.result_objects()
    return results[name] if name in results else pkgutil.resolve_name(name)


def signature(function):
    """Each parameter as "name" or "name=default", with "*" before those that need their name."""
    parameters = inspect.signature(function).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
    return [("*" if each.kind is each.KEYWORD_ONLY else "") + str(each) for each in bare]


def fixed(thing):
    """What can't even grow: a tuple's order, or the members that users must implement."""
    if isinstance(thing, tuple):
        return list(thing._fields)
    if getattr(thing, "_is_protocol", False):
        return sorted(name for name in {*dir(thing), *thing.__annotations__} if name[0] != "_")
    return None


def kinds(thing):
    """What it may be caught as, or compared with."""
    if inspect.isclass(thing) and issubclass(thing, enum.Enum):
        return [f"{member.name}={member.value}" for member in thing]
    if inspect.isclass(thing) and issubclass(thing, Exception):
        return [base.__name__ for base in thing.__mro__]
    return []


def members(thing):
    """Its attributes, with the fields of a class that have no default."""
    return {*dir(thing), *getattr(thing, "__dataclass_fields__", ())}


def interface():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    parts = re.split(r"^### `(.+)`$", page, flags=re.M)
    sections = dict(zip(parts[1::2], parts[2::2], strict=True))
    for name, text in sections.items():
        thing, entry = find(name), {}
        if text.startswith(f"\n\n```text\n{name.rpartition('.')[2]}("):
            entry["call"] = signature(pkgutil.resolve_name(name))
        text += sections["Posterior"] * ("every member of `Posterior`" in text)
        methods = re.findall(r"^- `\.(\w+)\(", text, re.M)
        entry["methods"] = {method: signature(getattr(thing, method)) for method in methods}
        named = set(re.findall(r"`\.?(\w+)`", text)) - set(methods)
        entry["members"] = sorted(named & members(thing))
        entry |= {"fixed": fixed(thing), "kinds": kinds(thing)}
        yield name, {key: value for key, value in entry.items() if value}


def flat(tree, path=""):
    """Each leaf by its dotted path. A list of objects counts as one object."""
    if isinstance(tree, dict):
        for key, item in tree.items():
            yield from flat(item, f"{path}.{key}".lstrip("."))
    elif isinstance(tree, list) and tree and isinstance(tree[0], dict):
        for item in tree:
            yield from flat(item, path)
    else:
        yield path, tree


def words():
    """The flags, and the keys and columns of what programs parse."""
    results = programs.result_objects()
    for command in ("", "evaluate", "demo"):
        usage = programs.run(*command.split(), "--help")
        yield f"jaxel {command}".strip(), sorted(set(re.findall(r"^  (--[a-z-]+)", usage, re.M)))
    for name in ("Evaluation", "Choice"):
        yield f"{name}.to_dict", sorted(dict(flat(results[name].to_dict())))
    for name in ("Evaluation", "Posterior", "Diagnostics", "Sensitivity"):
        yield f"{name}.to_frame", list(results[name].to_frame().columns)


def configs(commands):
    """The keys and defaults of each command, such as "coverage policy=ridge"."""
    run = [sys.executable, "-c", _PRINT_CONFIGS, *commands]
    printed = subprocess.run(run, cwd=ROOT, stdout=subprocess.PIPE, text=True, check=True).stdout
    for command, text in zip(commands, printed.split("---\n")[:-1], strict=True):
        found = dict(flat(OmegaConf.to_container(OmegaConf.create(text), resolve=True)))
        group = command.partition(" ")[2].partition("=")[0]
        yield command, {key: value for key, value in found.items() if key.startswith(group)}


def config_commands():
    scripts = [path.stem for path in ROOT.glob("conf/*.yaml") if path.stem != "run"]
    options = [f"coverage {path.parent.name}={path.stem}" for path in ROOT.glob("conf/*/*.yaml")]
    # These are parts of other options, or belong to other scripts.
    parts = ("launcher=array", "preset=learning", "preset=calibration")
    return sorted(scripts) + sorted(option for option in options if not option.endswith(parts))


def plain(answers):
    return {
        name: [np.asarray(answer.value, float).tolist(), np.asarray(answer.tolerance).tolist()]
        for name, answer in answers
    }


def answers(folder):
    for name, program in programs.PROGRAMS.items():
        yield name, plain(program())
    for path in sorted(folder.glob("saved/*.npz")):
        yield f"saved/{path.name}", plain(programs.saved(path))
    for name, study in programs.STUDIES.items():
        run = functools.partial(jaxel.studies.run_study, study, name, workers=1)
        run(programs.STORED_REPLICATES)
        shutil.copytree(name, folder / name, ignore=shutil.ignore_patterns("*.png", "*.pdf", ".*"))
        yield name, plain(programs.study_answers(run(programs.RESUMED_REPLICATES)))


def write(path, entries):
    """One line an entry, so that it can be searched."""
    lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries)
    text = "{\n" + ",\n".join(lines) + "\n}\n"
    with open(path, "x", encoding="utf-8") as file:
        file.write(text)


if __name__ == "__main__":
    folder = Path(sys.argv[1]).resolve()
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        write(folder / "interface.json", interface())
        write(folder / "words.json", words())
        write(folder / "configs.json", configs(config_commands()))
        write(folder / "answers.json", answers(folder))
