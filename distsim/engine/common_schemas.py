"""How the summaries, and what every runner holds, are stored in a checkpoint."""

from distsim.engine.failures import Failures
from distsim.engine.schema import ARRAY, INTEGER, TEXT, added, attribute, optional, record, sequence
from distsim.errors import Failure
from distsim.stats.batches import Batches
from distsim.stats.moments import Moments
from distsim.stats.quantiles import Sketch

TEXTS = sequence(TEXT)
NAMES = optional(TEXTS)
GROUPS = sequence(sequence(INTEGER))
MOMENTS = record("moments", Moments, n=INTEGER, mean=ARRAY, sums=ARRAY, low=ARRAY, high=ARRAY, total=ARRAY)
BATCHES = record("batches", Batches, first=INTEGER, size=INTEGER, n=ARRAY, mean=ARRAY, squares=ARRAY)
SKETCH = record(
    "sketch", Sketch, n=INTEGER, values=ARRAY, reached=ARRAY, under=ARRAY, by_set=added(optional(ARRAY), None)
)
FAILURE = record("failure", Failure, index=INTEGER, error=TEXT, traceback=TEXT)
FAILURES = record("failures", Failures, first=attribute("held", sequence(FAILURE)), count=INTEGER)
