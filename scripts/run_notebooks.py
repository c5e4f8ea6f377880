"""Execute the notebooks, and fail if a cell does.

python scripts/run_notebooks.py [--save]
"""

import argparse
import re
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).resolve().parents[1] / "notebooks"
# Python prints a warning as "file:line: Category: message".
WARNING = re.compile(r"^.+?:\d+: (\w+Warning: .*\n)", re.MULTILINE)


def portable(outputs):
    """Keep of stderr only the warnings' messages: the rest names one machine's files and speed."""
    for output in outputs:
        if output.get("name") == "stderr":
            output.text = "".join(dict.fromkeys(WARNING.findall(output.text)))
    return [output for output in outputs if output.get("text") != ""]


def run(path, save):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, record_timing=False).execute()
    if save:
        for cell in notebook.cells:
            if cell.cell_type == "code":
                cell.outputs = portable(cell.outputs)
        nbformat.write(notebook, path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--save", action="store_true", help="keep the new outputs")
    save = parser.parse_args().save
    for path in sorted(FOLDER.glob("*.ipynb")):
        print(path.name, flush=True)
        run(path, save)
