"""Timings and long statistical checks. Run each from the top folder: ``python -m benchmarks.NAME``."""

import os
import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parent.parent / "jobs"))
# For the worker processes of joblib and Ray.
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), sys.path[-1]]))
