"""`jaxel study`: start, run, resume and collect studies. Only this package imports Hydra."""

import importlib.util
import keyword
from pathlib import Path

from jaxel.errors import InputError


def study(name: str, words: list[str]) -> None:
    """Run the study `name`, or the action "new", "resume" or "collect", with arguments `words`."""
    if name in ("new", "resume", "collect"):
        if not words or words[0].startswith("-") or (name != "resume" and len(words) > 1):
            wanted = {"new": "NAME", "resume": "DIR [KEY=VALUE ...]", "collect": "DIR"}[name]
            raise InputError(f"Give `jaxel study {name} {wanted}`. See `jaxel study --help`.")
        place, *words = words
    if name == "new":
        _copy_template(place)
        return
    from jaxel.cli.study import app

    if name == "collect":
        app.show_sweep(Path(place).expanduser())
    elif name == "resume":
        app.resume(Path(place).expanduser(), words)
    else:
        app.start(name, words)


def _copy_template(name: str) -> None:
    from jaxel.cli.study.configs import CONF

    copies = {Path(name + suffix): f"template{suffix}" for suffix in (".py", ".yaml")}
    if not name.isidentifier() or keyword.iskeyword(name):
        raise InputError(f"{name!r} cannot name a Python module. Give a name such as mine.")
    if taken := [path for path in copies if path.exists()]:
        raise InputError(f"{taken[0]} exists already, and was left as it is. Give another name.")
    reserved = name in ("new", "resume", "collect") or (CONF / f"{name}.yaml").exists()
    if reserved or importlib.util.find_spec(name):
        raise InputError(f"A study, a command or a module is called {name}. Give another name.")
    for path, source in copies.items():
        text = Path(__file__).with_name(source).read_text(encoding="utf-8")
        path.write_text(text.replace("template", name), encoding="utf-8")
    print(f"Wrote {name}.py and {name}.yaml. Edit them, and run: jaxel study {name}")
