"""This module gives a resumed run new derived values and quantiles, from the rows that it has kept.

A checkpoint summarizes a run's rows with only the joint moments and the quantile sketches that its estimates
needed. For further estimates, the kept rows are summarized again, in the same order and the same merge tree.
The summary then has the bits of one that was made with those estimates from the start.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from distsim.engine import interim
from distsim.engine.analysis import Analysis
from distsim.engine.rule import StoppingRule
from distsim.engine.stages.checkpoint import checkpoint_schema
from distsim.engine.stages.prefix import CountedPrefix
from distsim.engine.stages.runner import StageRunner
from distsim.errors import InputError
from distsim.running.plan import PlanMember
from distsim.stats import Array
from distsim.stats.moments import UNDEFINED
from distsim.store import reading
from distsim.store.rows import Row
from distsim.store.writing import RunWriter

_NO_LIMIT = StoppingRule()  # the rows have all been counted before, whatever the budget is now


def add_estimates(
    members: Mapping[str, PlanMember], writer: RunWriter, trace_rows: Sequence[Row], are_new: bool
) -> None:
    """Give these restored members, by id, any estimates that they lack, and add those to their traces.

    A scenario that comes back may lack some even if none ``are_new`` in this call.
    """
    runners = {
        run_id: runner
        for run_id, member in members.items()
        if isinstance(runner := member.runner, StageRunner) and runner.context.keep
    }
    # A misspelt name shows only against the outputs. Once it was stored, no resume could take it out.
    if are_new and not any(runner.evidence().names for runner in runners.values()):
        raise InputError(
            f"The run {writer.run_id} has no kept rows yet from which to compute the new estimates. Resume "
            "it without them first."
        )
    traced_names = defaultdict(set)
    for row in trace_rows:
        traced_names[row["run_id"]].add(row["name"])
    for run_id, runner in runners.items():
        kept = reading.read_observations(writer.folder, run_id, writer.parts)
        for analysis in _summarize_again(runner, kept, run_id):
            names = [name for name in analysis.estimates if name not in traced_names[run_id]]
            new_estimates = {name: analysis.estimates[name] for name in names}
            runner.unstored.trace.append(replace(analysis, estimates=new_estimates))


def _summarize_again(runner: StageRunner[Any, Any], kept: Iterable[pa.Table], run_id: str) -> list[Analysis]:
    """Rebuild a restored runner's summary if its estimates need more of it, and return its trace anew.

    The runner must have a single stage. ``kept`` has its observations in order, and is read only if needed.
    """
    estimator, rule = runner.estimator, runner.rule
    schema = checkpoint_schema(estimator.schemas())
    checkpoint = schema.decode(runner.state())
    stored = checkpoint.state
    old_tree = stored.prefix.tree
    if old_tree is None or stored.names is None:
        return []
    stage = stored.stage or estimator.next_stage(stored.evidence(), rule)
    assert stage is not None
    needed = estimator.layout(stage.setting, stored.names, rule)
    if (needed.groups, needed.quantiles) == (old_tree.layout.groups, old_tree.layout.quantiles):
        return []
    covaried = tuple(sorted({*needed.covaried, *old_tree.layout.covaried}))
    layout = old_tree.layout._replace(groups=needed.groups, covaried=covaried, quantiles=needed.quantiles)

    prefix = CountedPrefix()
    prefix.start_tree(layout)
    state = replace(stored, stage=stage, prefix=prefix)
    trace_point_after = interim.regular(
        runner.context.traced, None, estimator.sequential_policy.analyses_per_doubling
    )
    trace = []
    for data in _consecutive_rows(kept, layout.width, stored.prefix.position):
        first = prefix.position
        while prefix.position < first + data.shape[1]:
            trace_point = trace_point_after(prefix.position)
            stop = int(min(trace_point, prefix.leaf_end))
            prefix.add_rows(data[:, prefix.position - first : stop - first], state.reported_cost(), _NO_LIMIT)
            if prefix.position == trace_point:
                evidence = state.evidence(with_batches=estimator.analysis_needs.batch_means)
                trace.append(estimator.estimate(evidence, rule).for_trace())
    assert prefix.tree is not None
    kept_count, expected = (tree.summary(with_batches=False).moments.n for tree in (prefix.tree, old_tree))
    if kept_count != expected or prefix.position != stored.prefix.position:
        raise InputError(
            f"The new estimates need the {expected:,} rows that {run_id} kept, but observations/{run_id} has "
            f"{kept_count:,}. Put its files back, or resume without the new estimates."
        )
    runner.restore(schema.encode(checkpoint._replace(state=replace(stored, prefix=prefix))))
    return trace


def _consecutive_rows(kept: Iterable[pa.Table], width: int, row_count: int) -> Iterator[Array]:
    """Yield a run's rows in pieces of shape (width, rows). A row that was not kept had failed, and is NaN."""
    position = 0
    for table in kept:
        _, index, *outputs = (column.to_numpy() for column in table.columns)  # the first is the run's id
        if len(outputs) != width or index[0] < position:
            break  # these are not the run's rows, which the caller sees from their count
        values = np.array(outputs, dtype=float)
        data = np.full((width, index[-1] + 1 - position), np.nan)
        data[:, index - position] = np.where(np.isnan(values), UNDEFINED, values)
        position += data.shape[1]
        yield data
    yield np.full((width, max(row_count - position, 0)), np.nan)
