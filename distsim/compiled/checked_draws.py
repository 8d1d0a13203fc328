"""The draws of a compiled model's ``rng`` that are Numba's own, behind NumPy's checks of their parameters."""

import math
from collections.abc import Callable
from functools import wraps
from typing import Any

from distsim.compiled import domains
from distsim.compiled.common_draws import method
from distsim.compiled.inline_rng import plain


def _draw(function: Callable[..., Any]) -> None:
    """Numba takes the method's signature from the function that chooses its code."""
    method(function.__name__)(wraps(function)(lambda *args, **kwargs: function))


@_draw
def beta(rng: Any, a: Any, b: Any, size: Any = None) -> Any:
    domains.a(a)
    domains.b(b)
    return plain(rng).beta(a, b, size)


@_draw
def binomial(rng: Any, n: Any, p: Any, size: Any = None) -> Any:
    domains.chance(p)
    domains.n_trials(n)
    return plain(rng).binomial(n, p, size)


@_draw
def chisquare(rng: Any, df: Any, size: Any = None) -> Any:
    domains.df(df)
    return plain(rng).chisquare(df, size)


@_draw
def f(rng: Any, dfnum: Any, dfden: Any, size: Any = None) -> Any:
    domains.dfnum(dfnum)
    domains.dfden(dfden)
    return plain(rng).f(dfnum, dfden, size)


@_draw
def gamma(rng: Any, shape: Any, scale: Any = 1.0, size: Any = None) -> Any:
    domains.shape(shape)
    domains.scale(scale)
    return plain(rng).gamma(shape, scale, size)


@_draw
def geometric(rng: Any, p: Any, size: Any = None) -> Any:
    domains.positive_chance(p)
    return plain(rng).geometric(p, size)


@_draw
def laplace(rng: Any, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
    domains.scale(scale)
    return plain(rng).laplace(loc, scale, size)


@_draw
def logistic(rng: Any, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
    domains.scale(scale)
    return plain(rng).logistic(loc, scale, size)


@_draw
def negative_binomial(rng: Any, n: Any, p: Any, size: Any = None) -> Any:
    domains.n_number(n)
    domains.n_successes(n)
    domains.positive_chance(p)
    domains.modest_mixing((1 - p) / p * (n + 10 * math.sqrt(n)))  # ten deviations above the mean
    return plain(rng).negative_binomial(n, p, size)


@_draw
def noncentral_chisquare(rng: Any, df: Any, nonc: Any, size: Any = None) -> Any:
    domains.df(df)
    domains.nonc(nonc)
    return plain(rng).noncentral_chisquare(df, nonc, size)


@_draw
def noncentral_f(rng: Any, dfnum: Any, dfden: Any, nonc: Any, size: Any = None) -> Any:
    domains.dfnum(dfnum)
    domains.dfden(dfden)
    domains.nonc(nonc)
    return plain(rng).noncentral_f(dfnum, dfden, nonc, size)


@_draw
def pareto(rng: Any, a: Any, size: Any = None) -> Any:
    domains.a(a)
    return plain(rng).pareto(a, size)


@_draw
def poisson(rng: Any, lam: Any = 1.0, size: Any = None) -> Any:
    domains.lam(lam)
    domains.modest_lam(lam)
    return plain(rng).poisson(lam, size)


@_draw
def power(rng: Any, a: Any, size: Any = None) -> Any:
    domains.a(a)
    return plain(rng).power(a, size)


@_draw
def rayleigh(rng: Any, scale: Any = 1.0, size: Any = None) -> Any:
    domains.scale(scale)
    return plain(rng).rayleigh(scale, size)


@_draw
def standard_t(rng: Any, df: Any, size: Any = None) -> Any:
    domains.df(df)
    return plain(rng).standard_t(df, size)


@_draw
def triangular(rng: Any, left: Any, mode: Any, right: Any, size: Any = None) -> Any:
    domains.triangle(left, mode, right)
    return plain(rng).triangular(left, mode, right, size)


@_draw
def wald(rng: Any, mean: Any, scale: Any, size: Any = None) -> Any:
    domains.wald_mean(mean)
    domains.wald_scale(scale)
    return plain(rng).wald(mean, scale, size)


@_draw
def weibull(rng: Any, a: Any, size: Any = None) -> Any:
    domains.weibull_a(a)
    return plain(rng).weibull(a, size)


@_draw
def zipf(rng: Any, a: Any, size: Any = None) -> Any:
    domains.zipf_a(a)
    return plain(rng).zipf(a, size)
