"""A presenter says what one kind of result prints and draws.

The terminal, the notebook, the plots, the report and ``--json`` all ask a result's presenter for sentences,
tables and panels (plots that are not yet drawn), and know nothing of its kind. A presenter works from the
stored rows alone, so a loaded result is shown just as the one that was first returned.

An experiment's presenter subclasses ``run_presenter.RunPresenter``, and overrides only what it adds.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Generic, NamedTuple, TypeVar

from distsim.errors import Failure
from distsim.inputs import checks, curves
from distsim.results import tables
from distsim.results.drawing import Panel
from distsim.results.text import TextTable

if TYPE_CHECKING:
    from distsim.results import BaseResult, Result

Presented = TypeVar("Presented", bound="BaseResult")
NamesToDraw = str | Iterable[str] | None

# By default a report draws this many single estimates and curves, which keeps its pictures to a few screens.
MAX_NUMBERS_DRAWN, _MAX_CURVES_DRAWN = 4, 6
_MAX_NAMED_DRAWN = 40  # A name may stand for thousands of entries, which would take too long to draw.
_MAX_UNDRAWN_LISTED = 8  # The sentence that names what is not drawn then takes about a line.


class Presenter(ABC, Generic[Presented]):
    """The source of the sentences, tables and plots that one kind of result shows to people."""

    result_type: ClassVar[type[BaseResult]]  # the class that this kind's stored rows are loaded into
    subject: ClassVar[str] = "Model"  # what the report calls the thing that was run
    full_tables: ClassVar[str] = "table() and report()"  # where the rows are that do not fit on a screen
    # The report lists these under "What the method chose". Each pair is a key of `details`, and its label.
    method_details: ClassVar[Sequence[tuple[str, str]]] = ()

    def __init__(self, result: Presented) -> None:
        self.result = result

    @abstractmethod
    def summary(self) -> str:
        """Say in a sentence or two what was done, and how it ended."""

    @abstractmethod
    def tables(self, max_rows: int) -> list[TextTable]:
        """Return the tables, the main one first. Each holds its first ``max_rows``, and counts the rest."""

    @abstractmethod
    def panels(self, names: NamesToDraw = None) -> list[Panel]:
        """Return the plots of the estimates that are named, or by default of those that matter most."""

    def remarks(self) -> list[str]:
        """Return what is worth knowing after the tables, but is no fault of the run."""
        return []

    def curve_tables(self, max_rows: int) -> list[TextTable]:
        """Return each curve point by point, as far as ``max_rows`` in all allow."""
        return []

    def describe_undrawn(self, panels: Sequence[Panel]) -> str | None:
        """Return a sentence that names the estimates that these panels leave out, if there are any."""
        return None

    def settings(self) -> dict[str, object]:
        """Return what a reader needs to repeat the work, besides the model and the seed, by its label."""
        return {"Options": self.result._stored("options")}

    def failures(self) -> list[Failure]:
        """Return the failed calls, which the report lists."""
        return []

    def as_json(self) -> dict[str, object]:
        """Return what ``--json`` prints."""
        return {name: value for name, value in vars(self.result).items() if not name.startswith("_")}


AnyPresenter = Presenter[Any]


class PlotSelection(NamedTuple):
    """The estimates that a report draws."""

    numbers: list[str]  # the names of single estimates
    curves: list[str]  # the names of whole curves
    is_named: bool  # whether the user named them, so that nothing else is drawn


class EstimatesPresenter(Presenter[Presented]):
    """The presenter of a result that holds estimates by name, of one run or of several scenarios."""

    @property
    @abstractmethod
    def runs(self) -> Sequence[Result]:
        """Return the result of each scenario. A single run is its own only scenario."""

    @abstractmethod
    def leading_names(self) -> list[str]:
        """Return the names that the user cares most about, in order."""

    def estimate_names(self) -> tuple[str, ...]:
        """Return the name of every estimate that any scenario has."""
        return tuple(dict.fromkeys(name for run in self.runs for name in run.estimates))

    def curve_axes(self) -> Mapping[str, str]:
        """Return what the index of each curve is called, where the model gave it a name."""
        return dict(self.runs[0]._stored("figures").get("axes", {}))

    def estimate_tables(self, max_rows: int) -> list[TextTable]:
        """Return the table of single numbers, and that of curves. Both have a column for the scenario."""
        header = tables.interval_header("estimate", self.result.confidence)
        scenarios = [
            tables.ScenarioRow(run._row["scenario"], run.estimates, run.details.get("defined", {}))
            for run in self.runs
        ]
        contents = scenarios, self.leading_names(), max_rows
        return [
            tables.tabulate_numbers("Estimates", header, *contents),
            tables.tabulate_curves("Curves and tables", tables.summarize_curve, self.curve_axes(), *contents),
        ]

    def curve_tables(self, max_rows: int) -> list[TextTable]:
        """Return a table of each curve's entries, up to the first curve that would exceed ``max_rows``."""
        header = ["name", "scenario", *tables.interval_header("estimate", self.result.confidence)]
        curves_by_run = [(run, curves.entries_by_curve(tuple(run.estimates))) for run in self.runs]
        curve_tables = []
        for curve in tables.order_outputs(self.runs[0].estimates, self.leading_names()):
            entries = [(run, name) for run, by_curve in curves_by_run for name in by_curve.get(curve, ())]
            max_rows -= len(entries)
            if entries and max_rows >= 0:
                rows = [
                    [name, run._row["scenario"], *tables.interval_cells(run[name])] for run, name in entries
                ]
                curve_tables.append(TextTable(curve, header, rows, labels=2))
        return curve_tables

    def failures(self) -> list[Failure]:
        return [failure for run in self.runs for failure in run.failures]

    def choose_plotted(self, names: NamesToDraw) -> PlotSelection:
        """Choose the estimates to draw: those named, or else the first targets and the curves that vary."""
        if names is not None:
            return self._choose_named(names)
        all_names, leading = self.estimate_names(), self.leading_names()
        by_curve = curves.entries_by_curve(all_names)
        outputs = tables.order_outputs(all_names, leading)
        numbers = [name for name in leading if name in outputs and name not in by_curve]
        # A curve's quantiles are drawn with it, and not on their own.
        means = [name for name in outputs if name in by_curve and not curves.is_quantile(by_curve[name][0])]
        varying = [name for name in means if self._varies(by_curve[name])]
        max_numbers = MAX_NUMBERS_DRAWN
        if "targets" in self.result._stored("options"):  # The user chose these targets, so show more of them.
            max_numbers *= 2
        return PlotSelection(numbers[:max_numbers], (varying or means)[:_MAX_CURVES_DRAWN], is_named=False)

    def _choose_named(self, names: str | Iterable[str]) -> PlotSelection:
        """Choose what the user named. A curve is drawn whole if it is named, or all its entries are."""
        all_names = self.estimate_names()
        by_curve = curves.entries_by_curve(all_names)
        wanted = dict.fromkeys(curves.expand_names(checks.names("names", names), all_names, "name to draw:"))
        whole = [curve for curve, entries in by_curve.items() if all(name in wanted for name in entries)]
        in_whole_curves = {name for curve in whole for name in by_curve[curve]}
        numbers = [name for name in wanted if name not in in_whole_curves]
        return PlotSelection(numbers[:_MAX_NAMED_DRAWN], whole[:_MAX_NAMED_DRAWN], is_named=True)

    def _varies(self, entries: Iterable[str]) -> bool:
        """Return whether a curve is random or differs between scenarios, unlike, say, a column of times."""
        first = self.runs[0].estimates
        pairs = ((run, name) for name in entries for run in self.runs)
        return any(name not in run or run[name].stderr or run[name] != first.get(name) for run, name in pairs)

    def describe_undrawn(self, panels: Sequence[Panel]) -> str | None:
        """Name the outputs that no panel shows, unless there are no panels at all."""
        drawn = {name for panel in panels for name in panel.names}
        outputs = tables.order_outputs(self.estimate_names(), self.leading_names())
        left_out = [name for name in outputs if name not in drawn]
        if not left_out or not panels:
            return None
        return f"Not drawn: {checks.join_truncated(left_out, _MAX_UNDRAWN_LISTED)}."
