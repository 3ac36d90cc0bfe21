"""Follow pages as a reader would, in an empty folder, and write in their output and pictures.

Every `python` block runs, and every `sh` block that a `text` block follows. A `text` block gets the
output of the block before it, and `pictures/NAME` the file of that name which the page made.
A `text` block that ends in the paragraph `...` keeps its number of paragraphs, and omits the rest.
"""

import contextlib
import io
import os
import re
import shutil
import subprocess
import sys
import tempfile
import types
from pathlib import Path

DOCS = Path(__file__).resolve().parent
BLOCK = re.compile(r"(?ms)(^```(python|sh)\n(.*?)^```\n)(\n```text\n.*?^```\n)?")


def followed(text: str) -> str:
    """The page with fresh output. It runs in the working folder."""
    script = sys.modules["__main__"] = types.ModuleType("__main__")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])

    def run(block: re.Match[str]) -> str:
        whole, language, code, shown = block.groups()
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            if language == "python":
                exec(code, vars(script))
            elif shown:
                command, environment = ["bash", "-ec", code], os.environ | {"PATH": path}
                print(subprocess.check_output(command, text=True, env=environment), end="")
        if not shown:
            return whole
        paragraphs = printed.getvalue().rstrip().split("\n\n")
        if shown.endswith("\n\n...\n```\n"):
            paragraphs[shown.count("\n\n") :] = ["..."]
        output = "\n\n".join(paragraphs)
        return f"{whole}\n```text\n{output}\n```\n"

    return BLOCK.sub(run, text)


def main() -> None:
    pages = [Path(name).resolve() for name in sys.argv[1:]]
    for page in pages or [DOCS.parent / "README.md", *DOCS.glob("start-*"), DOCS / "decisions.md"]:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            text = followed(page.read_text(encoding="utf-8"))
            for name in re.findall(r"\(pictures/(.*?)\)", text):
                shutil.copy(next(Path().rglob(name)), DOCS / "pictures")
        page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
