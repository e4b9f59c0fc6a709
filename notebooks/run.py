"""Execute every notebook, and fail if a cell fails or a notebook draws no picture."""

import os
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def main() -> None:
    os.environ.pop("MPLBACKEND", None)
    for path in sorted(Path(__file__).parent.glob("*.ipynb")):
        notebook, began = nbformat.read(path, as_version=4), time.monotonic()
        NotebookClient(notebook, timeout=600, kernel_name="python3").execute()
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        pictures = sum("image/png" in output.get("data", {}) for output in outputs)
        print(f"{path.name}: {pictures} pictures, {time.monotonic() - began:.0f} s", flush=True)
        if not pictures:
            raise SystemExit(f"{path.name} drew no picture.")
        Path("results").mkdir(exist_ok=True)
        nbformat.write(notebook, Path("results") / path.name)


if __name__ == "__main__":
    main()
