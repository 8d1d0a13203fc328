"""An outbreak in a town, day by day: a chain-binomial SEIR model with a hospital.

The figures are made up, for illustration.
"""

import numpy as np
import pandas as pd

LATENT_DAYS, INFECTIOUS_DAYS, DAYS_IN_HOSPITAL = 3, 5, 8
ADMITTED = 0.04  # of those who fall ill
QALYS_PER_CASE, QALYS_PER_ADMISSION = 0.005, 0.6
COST_PER_BED_DAY, COST_PER_DOSE, COST_PER_DAY_APART = 500, 200, 60_000


def outbreak(rng, people=50_000, r0=2.2, distancing=0.0, doses_per_day=0, from_day=20, days=150):
    """From `from_day`, contacts fall by the share `distancing` for 60 days, and vaccination begins."""
    strain, spread, progress, care = rng.spawn(4)  # a stream each keeps the scenarios in step
    contact_rate = r0 * strain.lognormal(0, 0.06) / INFECTIOUS_DAYS
    susceptible, exposed, infectious, in_hospital = people - 100, 60, 40, 0
    cases = admissions = cost = 0
    history = [(infectious, in_hospital)]
    for day in range(days):
        is_apart = distancing > 0 and from_day <= day < from_day + 60
        force = contact_rate * (1 - distancing * is_apart) * infectious / people
        infected = spread.binomial(susceptible, -np.expm1(-force))
        vaccinated = min(doses_per_day * (day >= from_day), susceptible - infected)
        ill, recovered = progress.binomial([exposed, infectious], [1 / LATENT_DAYS, 1 / INFECTIOUS_DAYS])
        admitted, discharged = care.binomial([ill, in_hospital], [ADMITTED, 1 / DAYS_IN_HOSPITAL])
        susceptible -= infected + vaccinated
        exposed += infected - ill
        infectious += ill - recovered
        in_hospital += admitted - discharged
        cases, admissions = cases + ill, admissions + admitted
        cost += COST_PER_BED_DAY * in_hospital + COST_PER_DOSE * vaccinated + COST_PER_DAY_APART * is_apart
        history.append((infectious, in_hospital))
    daily = pd.DataFrame(history, columns=["infectious", "beds in use"]).rename_axis("day")
    return {
        "infectious": daily["infectious"],
        "beds in use": daily["beds in use"],
        "cases": cases,
        "peak beds": daily["beds in use"].max(),
        "cost (£)": cost,
        "QALYs lost": QALYS_PER_CASE * cases + QALYS_PER_ADMISSION * admissions,
    }
