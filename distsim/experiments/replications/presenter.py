"""What a run of replications prints, beyond what every run does."""

from collections.abc import Sequence

from distsim.results import Result, text
from distsim.results.run_presenter import RunPresenter
from distsim.sampling import schemes


class ReplicationsPresenter(RunPresenter):
    method_details = (("jackknife", "Jackknife"),)

    @classmethod
    def remarks_on(cls, runs: Sequence[Result]) -> list[str]:
        """Say how much variance the sampling scheme saved, as the range over the runs."""
        ratios = [run.details["variance_ratio"] for run in runs if run.details.get("variance_ratio")]
        if not ratios:
            return []
        ends = (text.figure(float(f"{ratio:.2g}"), 2) for ratio in (min(ratios), max(ratios)))
        gains = " to ".join(dict.fromkeys(ends))
        name = next(name for run in runs for name in run.targets if name in run.details["variance_ratios"])
        how = schemes.named(runs[0]._stored("experiment")["sampling"]).description
        return [f"Independent replications would have {gains} times the variance of these {how}, for {name}."]
