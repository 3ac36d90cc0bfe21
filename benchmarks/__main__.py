"""Run the benchmarks, each in a fresh process, and print and write their tables."""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.parts import PARTS, run_part


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--out", type=Path, default=Path("outputs/benchmarks"))
    parser.add_argument("--log", default="", help="the Open Bandit sample, for real_log")
    parser.add_argument("--joint-points", type=int, default=400**2, help="for the accuracy parts")
    parser.add_argument("--logs", type=int, default=100, help="a size, for the accuracy parts")
    parser.add_argument("--against", help="another checkout, for the parts in new processes")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"unknown parts {sorted(unknown)}; give any of {', '.join(PARTS)}")
    arguments = {"real_log": [options.log], "interpolation": [options.joint_points, options.logs]}
    arguments["pure_posteriors"] = arguments["interpolation"]
    arguments |= {"first_answers": [options.log, options.against], "large_work": [options.against]}
    arguments["studies"] = [options.against]
    options.out.mkdir(parents=True, exist_ok=True)
    for part in options.parts or PARTS:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            text = (
                f"# {part}\n\n" + process.submit(run_part, part, *arguments.get(part, [])).result()
            )
        print(text, flush=True)
        (options.out / f"{part}.md").write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
