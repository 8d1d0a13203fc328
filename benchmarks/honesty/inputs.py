"""Sobol's indices and the value of information. Each problem judges the estimate likeliest to miss."""

from benchmarks import uncertain
from benchmarks.honesty.trials import HARD, SOUND, Problem, run
from benchmarks.uncertain import Known


def _problem(title: str, kind: str, known: Known, name: str, **options: float) -> Problem:
    limits = ", ".join(f"{key} = {value:,}" for key, value in options.items())
    return Problem(
        f"{title}, `{name}`, {limits}", kind, run(known.experiment, known.truth[name], name, **options), 300
    )


PROBLEMS = [
    _problem("Sobol's g", SOUND, uncertain.sobol_g(), "total[x1]", atol=0.02),
    _problem("A step", SOUND, uncertain.step(), "total[x]", budget=500),
    _problem("One patient's event", SOUND, uncertain.coin(), "first[p]", atol=0.05),
    _problem("Ishigami, 94% noise", SOUND, uncertain.ishigami(15, False), "total[x1]", atol=0.1),
    _problem("Ishigami, 39% noise", SOUND, uncertain.ishigami(3, False), "total[x1]", budget=2000),
    _problem("A lognormal output, σ = 1.1", HARD, uncertain.lognormal(1, 0.5), "first[x1]", budget=100_000),
    _problem("An input of Student's t₃", HARD, uncertain.student(3), "first[y]", budget=20_000),
    _problem("X + Y", SOUND, uncertain.linear(1, 1), "evpi", budget=2000),
    _problem("X + Y with noise of 5", SOUND, uncertain.linear(1, 1, sd=5), "evppi[x0]", atol=0.05),
    _problem(
        "An idle input, a tie and noise", SOUND, uncertain.linear(1, 0, sd=2), "evppi[x1]", budget=20_000
    ),
    _problem("Five options in a tie", SOUND, uncertain.tied(5), "evpi", atol=0.03),
    _problem(
        "Eight inputs on shared calls", SOUND, uncertain.linear(*[1] * 8, gap=1), "evppi[x7]", budget=50_000
    ),
    _problem("A harm in 1 of 500 draws", HARD, uncertain.rare_harm(0.002), "evppi[harm]", budget=100_000),
    _problem("A switch in 1 of 740 draws", HARD, uncertain.linear(1, 1, gap=3), "evppi[x0]", budget=20_000),
    _problem("Poisson claims", SOUND, uncertain.claims(), "first[rate]", atol=0.02),
    _problem("Draws under a mask", SOUND, uncertain.masked(), "total[a]", budget=20_000),
]
