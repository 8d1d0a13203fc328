"""An arithmetic Asian call under Black-Scholes, as a vectorized model."""

import numpy as np


def call(
    rng: np.random.Generator,
    size: int,
    spot: float = 100.0,
    strike: float = 100.0,
    rate: float = 0.05,
    volatility: float = 0.5,
    dates: int = 12,
    years: float = 1.0,
) -> np.ndarray:
    step = years / dates
    moves = rng.normal((rate - volatility**2 / 2) * step, volatility * step**0.5, (size, dates))
    average = spot * np.exp(moves.cumsum(axis=1)).mean(axis=1)
    return np.exp(-rate * years) * np.maximum(average - strike, 0.0)
