"""A new drug against usual care, for patients who are well, ill or dead. The figures are made up."""

YEARS, DISCOUNT = 20, 1.035


def arm(falls_ill, dies_ill, quality_ill, cost_well, cost_ill):
    """A cohort's discounted cost and QALYs, for each patient. The arguments may be arrays."""
    well, ill, cost, qalys = 1.0, 0.0, 0.0, 0.0
    for year in range(YEARS):
        cost = cost + (well * cost_well + ill * cost_ill) / DISCOUNT**year
        qalys = qalys + (0.9 * well + quality_ill * ill) / DISCOUNT**year
        well, ill = 0.98 * well * (1 - falls_ill), ill * (1 - dies_ill) + 0.98 * well * falls_ill
    return cost, qalys


def net_benefits(rng, size, risk, effect, mortality, quality, cost_ill, price=2400, threshold=30_000):
    usual = arm(risk, mortality, quality, 0, cost_ill)
    drug = arm(1 - (1 - risk) ** effect, mortality, quality, price, cost_ill)
    return {"usual care": threshold * usual[1] - usual[0], "new drug": threshold * drug[1] - drug[0]}
