"""What users of a release may hold outside a store: pickled experiments and results, and what those printed.

Each release has an archive, pickles/COMMIT.zip, that its own code wrote from the runs of stored_runs.py.
For a new release: PYTHONPATH=tests python -m pickled COMMIT
"""

import io
import json
import pickle
import re
import sys
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory
from zipfile import ZIP_LZMA, ZipFile

import numpy as np
from stored_runs import RUNS, perform

import distsim
from distsim.cli import output

FOLDER = Path(__file__).with_name("pickles")


def read(release, name):
    with ZipFile(FOLDER / f"{release}.zip") as archive:
        return archive.read(name)


def presentation(result):
    """Return all that a result shows to people, but for its pictures, whose bytes depend on Matplotlib."""
    with TemporaryDirectory() as folder:
        result.report(path := Path(folder) / "report.html")
        page = re.sub(r"base64,[^\"]+", "", path.read_text(encoding="utf-8"))
    with redirect_stdout(io.StringIO()) as printed, redirect_stderr(io.StringIO()):
        output.print_result(result, as_json=True)
    return {
        "text": repr(result),
        "notebook": result._repr_html_(),
        "report": page,
        "json": printed.getvalue(),
    }


def write(release):
    results = {kind: perform(kind) for kind in RUNS} | {"analysis": distsim.analyze(np.arange(100) % 7)}
    with ZipFile(FOLDER / f"{release}.zip", "w", ZIP_LZMA) as archive:
        for kind, result in results.items():
            archive.writestr(f"{kind}/result.pickle", pickle.dumps(result))
            archive.writestr(f"{kind}/presentation.json", json.dumps(presentation(result)))
        for kind, (_, experiment, _) in RUNS.items():
            if kind != "compiled":  # a Numba function pickles its bytecode, which suits one Python only
                archive.writestr(f"{kind}/experiment.pickle", pickle.dumps(experiment))


if __name__ == "__main__":
    write(sys.argv[1])
