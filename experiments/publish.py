"""Copy finished studies' summaries, configs and figures to docs/results/, without their shards."""

import argparse
import re
import sys
from pathlib import Path

# These keys name places on the machine that ran the study.
_LOCAL_KEYS = re.compile(r"^(out|data|cache):.*\n(?:  .*\n)*", flags=re.MULTILINE)
_FILES = ("summary.csv", "runs.json", "config.yaml")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path, help="the `out` folder of each study")
    parser.add_argument("--to", type=Path, default=Path(__file__).parents[1] / "docs" / "results")
    arguments = parser.parse_args()
    for folder in arguments.folders:
        if absent := [name for name in _FILES if not (folder / name).is_file()]:
            sys.exit(f"error: {folder} has no {absent[0]}. Run its study to the end first.")
    for folder in arguments.folders:
        target = arguments.to / folder.resolve().name
        target.mkdir(parents=True, exist_ok=True)
        for source in [*(folder / name for name in _FILES), *folder.glob("*.png")]:
            content = source.read_bytes()
            if source.name == "config.yaml":
                content = _LOCAL_KEYS.sub("", content.decode()).encode()
            (target / source.name).write_bytes(content)
        print(target)


if __name__ == "__main__":
    main()
