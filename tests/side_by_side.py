"""Check that the working tree gives exactly what a commit gives, for every one of the cases.

released.json can only hold results to a tolerance on another kind of processor. This runs both versions
here, so it compares every bit of every table, and the printed text and the report too.

PYTHONPATH=tests:jobs:. python -m side_by_side COMMIT [PART OF A CASE'S NAME]
"""

import difflib
import json
import os
import re
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

ROOT = Path(__file__).parent.parent
# These columns, and a compiled model's path, follow the clock.
UNREPEATABLE = ("started", "finished", "seconds", "versions")
RUN_ID_OR_CLOCK = re.compile(
    r"\d{8}-\d{6}-[0-9a-f]{6}|\"path(_reason)?\\?\": .*?[,}\n]|(Started|Took|Versions)<.*"
)


def everything(result):
    from pickled import presentation
    from support import findings

    scenarios = [*getattr(result, "results", ()), *filter(None, [getattr(result, "winner", None)])]
    lines = []
    for one in (result, *scenarios[:3]):
        one.details.pop("path", None), one.details.pop("path_reason", None)
        for table, rows in sorted(one._tables.items()):
            for row in rows:
                row = {key: value for key, value in row.items() if key not in UNREPEATABLE}
                lines.append(f"{table} {row | {'details': findings(one)} if table == 'runs' else row}")
    shown = "\n".join(presentation(result).values())
    return [RUN_ID_OR_CLOCK.sub("", line) for line in (*lines, *shown.splitlines())]


def record(file, wanted):
    from cases import CASES, perform

    results = {name: everything(perform(name, workers=1)) for name in CASES if wanted in name}
    Path(file).write_text(json.dumps(results))


def compare(commit, wanted=""):
    with TemporaryDirectory() as folder:
        package = subprocess.run(
            ["git", "archive", commit, "distsim"], cwd=ROOT, check=True, stdout=subprocess.PIPE
        )
        subprocess.run(["tar", "-x"], input=package.stdout, cwd=folder, check=True)
        files = {home: Path(folder) / f"{k}.json" for k, home in enumerate([folder, ROOT])}
        workers = []
        for home, file in files.items():
            paths = os.pathsep.join(map(str, [home, ROOT / "tests", ROOT / "jobs", ROOT]))
            env = os.environ | {"PYTHONPATH": paths, "NUMBA_CACHE_DIR": f"{file}.cache"}
            program = f"import side_by_side; side_by_side.record({str(file)!r}, {wanted!r})"
            workers.append(subprocess.Popen([sys.executable, "-P", "-c", program], env=env))
        if any([worker.wait() for worker in workers]):  # noqa: C419  (both must end)
            return 2
        before, now = (json.loads(file.read_text()) for file in files.values())
    changed = [name for name in now if before[name] != now[name]]
    for name in changed:
        difference = difflib.unified_diff(before[name], now[name], commit, name, n=0, lineterm="")
        print(*(line[:300] for line in list(difference)[:12]), sep="\n")
    print(f"{len(now) - len(changed)} of {len(now)} cases are exactly as at {commit}.")
    return 1 if changed else 0


if __name__ == "__main__":
    sys.exit(compare(*sys.argv[1:]))
