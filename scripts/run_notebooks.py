"""Execute the notebooks, and fail if a cell does.

python scripts/run_notebooks.py [--save]
"""

import argparse
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).resolve().parents[1] / "notebooks"


def run(path, save):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, record_timing=False).execute()
    if save:
        # Warnings and progress bars name the files and the speed of one machine.
        for cell in notebook.cells:
            if cell.cell_type == "code":
                cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        nbformat.write(notebook, path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--save", action="store_true", help="keep the new outputs")
    save = parser.parse_args().save
    for path in sorted(FOLDER.glob("*.ipynb")):
        print(path.name, flush=True)
        run(path, save)
