"""Run the notebooks, each in an empty folder, and fail if any cell does."""

import argparse
import os
import re
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError
from nbformat import NotebookNode

FOLDER = Path(__file__).resolve().parent
CELL_SECONDS = 600
WIDGET = "application/vnd.jupyter.widget-view+json"
WIDGET_STAND_IN = "Run this cell to get the sliders."


class NotebookError(Exception):
    """A notebook ran, but its outputs are not fit to keep."""


def execute(notebook: NotebookNode) -> None:
    environment = {
        # One cache for all the notebooks, so that each solver shape is compiled once.
        "JAX_COMPILATION_CACHE_DIR": str(FOLDER.parent / ".notebooks_cache"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        **os.environ,
        "MPLBACKEND": "module://matplotlib_inline.backend_inline",
    }
    # With no folders to search, the kernel is this interpreter, whatever others are installed.
    manager = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    client = NotebookClient(
        notebook, manager, timeout=CELL_SECONDS, record_timing=False, coalesce_streams=True
    )
    with tempfile.TemporaryDirectory() as folder:
        if os.name == "posix":  # sockets in a private folder, and no open port
            manager.transport, manager.ip = "ipc", os.path.join(folder, "kernel")
        client.execute(cwd=folder, env=environment, cleanup_kc=True)
    for cell in notebook.cells:
        shown = any("image/png" in output.get("data", {}) for output in cell.get("outputs", []))
        if cell.cell_type == "code" and ".plot(" in cell.source and not shown:
            raise NotebookError(f"This cell plots, but shows no picture:\n{cell.source}")
    # A widget shows an error in its own output, and lets the cell pass.
    for widget in client.widget_state.values():
        for output in widget.get("outputs", []):
            if output["output_type"] == "error":
                raise NotebookError(f"A widget raised {output['ename']}: {output['evalue']}")


def tidy(notebook: NotebookNode) -> None:
    """Leave only what is the same on every machine, and refuse outputs that name a local path."""
    notebook.metadata.pop("widgets", None)
    notebook.metadata.language_info = {"name": "python"}
    local_folders = [str(FOLDER.parent), sys.prefix, tempfile.gettempdir()]
    for cell in notebook.cells:
        if cell.cell_type != "code":
            continue
        cell.outputs = [output for output in cell.outputs if not _is_progress_bar(output)]
        for output in cell.outputs:
            if WIDGET in output.get("data", {}):
                output.data = {"text/plain": WIDGET_STAND_IN}
            if output.get("name") == "stderr":
                output.text = _own_warnings(output.text)
            text = output.get("text", "") + output.get("data", {}).get("text/plain", "")
            if any(folder + os.sep in text for folder in local_folders):
                raise NotebookError(f"An output names a local path:\n{text}")
        cell.outputs = [output for output in cell.outputs if output.get("text") != ""]


def _is_progress_bar(output: NotebookNode) -> bool:
    """Sliders are a cell's result, and a progress bar is displayed on the way."""
    return output.output_type == "display_data" and WIDGET in output.data


def _own_warnings(text: str) -> str:
    """jaxel's warnings, without their file and source line. The rest goes to the terminal."""
    pattern = re.compile(r"^.*:\d+: (JaxelWarning: .*\n)(?:  .*\n)?", re.MULTILINE)
    sys.stderr.write(pattern.sub("", text))
    return "".join(pattern.findall(text))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, help="notebooks; by default all")
    parser.add_argument("--save", action="store_true", help="rewrite the notebooks' outputs")
    arguments = parser.parse_args()
    failures = 0
    for path in arguments.paths or sorted(FOLDER.glob("*.ipynb")):
        start = time.monotonic()
        try:
            notebook = nbformat.read(path, as_version=4)
            execute(notebook)
            tidy(notebook)
        except (
            CellExecutionError,
            CellTimeoutError,
            DeadKernelError,
            NotebookError,
            OSError,
        ) as error:
            print(f"{path.name}: FAILED\n{error}", file=sys.stderr)
            failures += 1
            continue
        if arguments.save:
            nbformat.write(notebook, path)
        print(f"{path.name}: passed in {time.monotonic() - start:.0f} s", flush=True)
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
