"""A walk-in clinic in SimPy: a nurse sees every patient, and a doctor sees most of them."""

import numpy as np
import simpy


def day(
    rng: np.random.Generator, doctors: int = 3, nurses: int = 2, per_hour: float = 12.0, hours: float = 10.0
) -> dict[str, float]:
    # A stream for each source of chance keeps the scenarios of a sweep in step.
    arrivals, needs = rng.spawn(2)
    env = simpy.Environment()
    nurse, doctor = simpy.Resource(env, nurses), simpy.Resource(env, doctors)
    waits: list[float] = []

    def patient(triage: float, consultation: float):
        came = env.now
        for staff, minutes in ((nurse, triage), (doctor, consultation)):
            if minutes:
                with staff.request() as turn:
                    yield turn
                    yield env.timeout(minutes)
        waits.append(env.now - came - triage - consultation)

    def door():
        while env.now + (gap := arrivals.exponential(60 / per_hour)) < 60 * hours:
            yield env.timeout(gap)
            env.process(patient(needs.gamma(3, 2), needs.lognormal(2.5, 0.5) * (needs.random() < 0.85)))

    env.process(door())
    env.run()
    return {"waited": sum(waits), "patients": len(waits), "overtime": max(env.now - 60 * hours, 0.0)}


def costed_day(rng: np.random.Generator, doctors: int = 3, nurses: int = 2) -> dict[str, float]:
    """By the hour, a doctor costs 90, a nurse 40, and a patient's wait 80. The staff stay to the end."""
    outputs = day(rng, doctors, nurses, hours=(hours := 10.0))
    wages = (90 * doctors + 40 * nurses) * (hours + outputs["overtime"] / 60)
    return outputs | {"cost": wages + 80 * outputs["waited"] / 60}
