"""Execute the notebooks, or those named. With --save, keep their new outputs."""

import re
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def run(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=600, record_timing=False, resources={"metadata": {"path": path.parent}}).execute()
    for output in (output for cell in notebook.cells for output in cell.get("outputs", [])):
        if output.get("name") == "stderr":
            # A warning names the file that raised it, which differs between machines.
            output.text = re.sub(r"(?m)^\S+\.py:\d+: (.*\n)(  .*\n)?", r"\1", output.text)
    for cell in notebook.cells:
        if "outputs" in cell:
            cell.outputs = [output for output in cell.outputs if "IProgress not found" not in output.get("text", "")]
    if "--save" in sys.argv:
        nbformat.write(notebook, path)
    print(f"Ran {path.name}", flush=True)


if __name__ == "__main__":
    named = [Path(argument) for argument in sys.argv[1:] if argument != "--save"]
    with ThreadPoolExecutor(2) as pool:
        for job in [pool.submit(run, path) for path in named or sorted(Path(__file__).parent.glob("*.ipynb"))]:
            job.result()
