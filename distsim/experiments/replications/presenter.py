"""This module adds the jackknife's method and the sampling scheme's gain to a printed run of replications."""

from collections.abc import Sequence

from distsim.results import Result, text
from distsim.results.run_presenter import RunPresenter
from distsim.sampling import schemes


class ReplicationsPresenter(RunPresenter):
    """The presenter of replications, whose tables and plots are those that every run has."""

    method_details = (("jackknife", "Jackknife"),)

    @classmethod
    def remarks_on(cls, runs: Sequence[Result]) -> list[str]:
        """Say how much variance the sampling scheme saved, as the range over the runs."""
        ratios = [run.details["variance_ratio"] for run in runs if run.details.get("variance_ratio")]
        if not ratios:
            return []
        least, most = (text.format_number(float(f"{ratio:.2g}"), 2) for ratio in (min(ratios), max(ratios)))
        gain = least if least == most else f"{least} to {most}"
        target = next(name for run in runs for name in run.targets if name in run.details["variance_ratios"])
        scheme = schemes.by_name(runs[0]._stored("experiment")["sampling"])
        return [
            f"Independent replications would have {gain} times the variance of these {scheme.description}, "
            f"for {target}."
        ]
