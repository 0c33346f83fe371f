"""MATLAB's mathematical functions: elementary, of distributions, along a dimension, and of matrices."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.scipy.linalg
import jax.scipy.special
import numpy as np
import scipy.linalg
import scipy.special

from qbjax.modfile.matlab.operators import binary, elementwise, factorable, power, unary
from qbjax.modfile.matlab.values import (
    EMPTY,
    Lost,
    boxed,
    checked,
    is_tracer,
    library_for,
    matrix,
    numbers,
    scalar,
    shape_of,
    size_of,
    whole,
    word_set,
)

MAY_BE_COMPLEX = word_set("""
    acos acosh asin atanh ln log log10 log1p log2 mpower power sqrt
""")


def _special(xp: Any) -> Any:
    return scipy.special if xp is np else jax.scipy.special


def _normpdf(xp: Any, x: Any, mean: Any = 0.0, sd: Any = 1.0) -> Any:
    return xp.where(sd > 0, xp.exp(-(((x - mean) / sd) ** 2) / 2) / (sd * math.sqrt(2 * math.pi)), np.nan)


def _normcdf(xp: Any, x: Any, mean: Any = 0.0, sd: Any = 1.0) -> Any:
    return xp.where(sd >= 0, _special(xp).ndtr((x - mean) / sd), np.nan)


def _on_positives(function: Callable[..., Any]) -> Callable[..., Any]:
    """A density or a distribution function that is zero at and below zero."""
    return lambda xp, x, *rest: xp.where(x <= 0, 0.0, function(xp, xp.where(x <= 0, 1.0, x), *rest))


def _gampdf(xp: Any, x: Any, shape: Any, scale: Any = 1.0) -> Any:
    return xp.exp((shape - 1) * xp.log(x / scale) - x / scale - _special(xp).gammaln(shape)) / scale


def _betapdf(xp: Any, x: Any, a: Any, b: Any) -> Any:
    special, y = _special(xp), xp.where((x < 0) | (x > 1), 0.5, x)
    density = xp.exp(special.xlogy(a - 1, y) + special.xlog1py(b - 1, -y) - special.betaln(a, b))
    return xp.where((x < 0) | (x > 1), 0.0, density)


def _remainder(rounded: str) -> Callable[..., Any]:
    def remainder(xp: Any, x: Any, y: Any) -> Any:
        # MATLAB takes a quotient within rounding of a whole number as whole, so mod(0.3, 0.1) is zero.
        near = (y % 1 != 0) & (xp.abs(x / y - xp.round(x / y)) <= 2.0**-52 * xp.abs(x / y))
        return xp.where(y == 0, x if rounded == "mod" else np.nan, xp.where(near, 0.0, getattr(xp, rounded)(x, y)))

    return remainder


def _round(xp: Any, x: Any, digits: Any = 0.0) -> Any:
    return xp.sign(x) * xp.floor(xp.abs(x) * 10.0**digits + 0.5) / 10.0**digits


_SAME = "exp expm1 log log2 log10 log1p sqrt cbrt sign sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh"
_SAME += " atan2 hypot floor ceil abs isnan isinf isfinite"
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: lambda xp, *xs, name=name: getattr(xp, name)(*xs) for name in _SAME.split()},
    **{
        name: lambda xp, *xs, name=name: getattr(_special(xp), name)(*xs)
        for name in ("erf", "erfc", "erfinv", "gamma", "gammaln", "beta", "betaln")
    },
    **dict.fromkeys(("double", "real", "conj", "full"), lambda xp, x: x),
    "ln": lambda xp, x: xp.log(x),
    "fix": lambda xp, x: xp.trunc(x),
    "round": _round,
    "mod": _remainder("mod"),
    "rem": _remainder("fmod"),
    "power": power,
    "imag": lambda xp, x: np.zeros(x.shape),
    "logical": lambda xp, x: x != 0,
    "xor": lambda xp, a, b: (a != 0) ^ (b != 0),
    "nthroot": lambda xp, x, n: xp.where((x >= 0) | (n % 2 == 1), xp.sign(x) * xp.abs(x) ** (1 / n), np.nan),
    "factorial": lambda xp, x: xp.round(_special(xp).gamma(x + 1)),
    "psi": lambda xp, x: _special(xp).digamma(x),
    "erfcinv": lambda xp, x: -_special(xp).ndtri(x / 2) / math.sqrt(2),
    "gammainc": lambda xp, x, a: _special(xp).gammainc(a, x),
    "betainc": lambda xp, x, a, b: _special(xp).betainc(a, b, x),
    "normpdf": _normpdf,
    "normcdf": _normcdf,
    "norminv": lambda xp, p, mean=0.0, sd=1.0: mean + sd * _special(xp).ndtri(p),
    "lognpdf": _on_positives(lambda xp, x, *rest: _normpdf(xp, xp.log(x), *rest) / x),
    "logncdf": _on_positives(lambda xp, x, *rest: _normcdf(xp, xp.log(x), *rest)),
    "logninv": lambda xp, p, mean=0.0, sd=1.0: xp.exp(mean + sd * _special(xp).ndtri(p)),
    "gampdf": _on_positives(_gampdf),
    "gamcdf": _on_positives(lambda xp, x, shape, scale=1.0: _special(xp).gammainc(shape, x / scale)),
    "chi2cdf": _on_positives(lambda xp, x, freedom: _special(xp).gammainc(freedom / 2, x / 2)),
    "betapdf": _betapdf,
    "betacdf": lambda xp, x, a, b: _special(xp).betainc(a, b, xp.clip(x, 0, 1)),
    "unifpdf": lambda xp, x, a=0.0, b=1.0: xp.where((x >= a) & (x <= b), 1 / (b - a), 0.0),
}


def _entry_by_entry(function: Callable[..., Any], *values: Any) -> Any:
    if any(isinstance(value, str) for value in values[1:]):
        raise Lost("gives a function an option that cannot be followed")
    return elementwise(function, *values)


def along(value: Any, dimension: Any = None) -> tuple[Any, int]:
    """The numbers, and the axis of `dimension`, which is by default the first that is longer than one."""
    x = numbers(value)
    if dimension is None:
        return x, next((k for k, size in enumerate(x.shape) if size != 1), 0)
    if isinstance(dimension, str) and dimension == "all":
        return x.reshape(-1, 1), 0
    if not 1 <= (count := whole(dimension)) <= 16:
        raise Lost("names a dimension that does not exist")
    return x.reshape(x.shape + (1,) * (count - x.ndim)), count - 1


def _reduction(reduce: Callable[..., Any], skips: bool = False) -> Callable[..., Any]:
    """`reduce(xp, x, present, axis)`, where `present` marks the entries that count."""

    def apply(value: Any, *options: Any) -> Any:
        flags = [option for option in options if isinstance(option, str) and option == "omitnan"]
        x, axis = along(value, *options[: len(options) - len(flags)])
        x = x.reshape(0, 1) if x.shape == (0, 0) and not options else x
        xp = library_for(x)
        return reduce(xp, x, ~xp.isnan(x) if flags or skips else np.ones(x.shape, bool), axis)

    return apply


def _sum(xp: Any, x: Any, present: Any, axis: int) -> Any:
    return xp.sum(xp.where(present, x, 0.0), axis, keepdims=True)


def _mean(xp: Any, x: Any, present: Any, axis: int) -> Any:
    return _sum(xp, x, present, axis) / present.sum(axis, keepdims=True)


def _median(xp: Any, x: Any, present: Any, axis: int) -> Any:
    if not x.shape[axis]:
        return _mean(xp, x, present, axis)
    count, ordered = present.sum(axis, keepdims=True), xp.sort(x, axis)
    middle = sum(xp.take_along_axis(ordered, k, axis) for k in ((count - 1) // 2, count // 2)) / 2
    return xp.where((xp.isnan(x) & present).any(axis, keepdims=True), np.nan, middle)


def _variance(value: Any, weight: Any = EMPTY, *options: Any, skips: bool = False) -> Any:
    if (biased := scalar(weight) if size_of(weight) else 0) not in (0, 1):
        raise Lost("takes a weighted variance")

    def reduce(xp: Any, x: Any, present: Any, axis: int) -> Any:
        count = present.sum(axis, keepdims=True)
        squares = _sum(xp, (x - _mean(xp, x, present, axis)) ** 2, present, axis)
        return squares / xp.where(count > 1, count - 1 + biased, count)

    return _reduction(reduce, skips)(value, *options)


def _extreme(sign: float, skips_nan: bool) -> Callable[..., Any]:
    def pairwise(xp: Any, a: Any, b: Any) -> Any:
        return xp.where((sign * a > sign * b) | xp.isnan(b if skips_nan else a), a, b)

    def apply(value: Any, other: Any = None, *dimension: Any) -> Any:
        if other is not None and not dimension:
            return elementwise(pairwise, value, other)
        x, axis = along(value, *dimension)
        if not x.size:
            return EMPTY, EMPTY
        xp = library_for(x)
        place = xp.argmax(xp.where(xp.isnan(x), -np.inf, sign * x) if skips_nan else sign * x, axis, keepdims=True)
        return xp.take_along_axis(x, place, axis), place + 1.0

    return apply


def _cumulative(name: str) -> Callable[..., Any]:
    def apply(value: Any, dimension: Any = None) -> Any:
        x, axis = along(value, dimension)
        return getattr(library_for(x), name)(x, axis)

    return apply


def _diff(value: Any, order: Any = EMPTY, dimension: Any = None) -> Any:
    x, axis = along(value, dimension)
    if (count := whole(order) if size_of(order) else 1) > 100 or (count > 1 and count >= x.shape[axis]):
        raise Lost("takes too many differences")
    return EMPTY if x.size == 1 and dimension is None else library_for(x).diff(x, count, axis)


def _columns(*values: Any) -> Any:
    """Observations in rows, from one matrix or from two vectors."""
    arrays = [x.reshape(-1, 1) if len(values) > 1 or len(x) == 1 else x for x in map(factorable, values)]
    return library_for(*arrays).concatenate(arrays, 1)


def _cov(*values: Any) -> Any:
    biased = scalar(values[-1]) if len(values) > 1 and size_of(values[-1]) == 1 else None
    x = _columns(*(values if biased is None else values[:-1]))
    checked((x.shape[1],) * 2)
    return (x - x.mean(0)).T @ (x - x.mean(0)) / max(len(x) - 1 + (biased or 0), 1)


def _corr(a: Any, b: Any = None) -> Any:
    x, y = (z - z.mean(0) for z in map(factorable, (a, a if b is None else b)))
    checked((x.shape[1], y.shape[1]))
    return x.T @ y / ((x**2).sum(0)[:, None] * (y**2).sum(0)) ** 0.5


def _filter(numerator: Any, denominator: Any, value: Any) -> Any:
    b, a, (x, axis) = numbers(numerator).ravel(), numbers(denominator).ravel(), along(value)
    checked((max(len(a), len(b)), x.size // 20))
    if not any(map(is_tracer, (a, b, x))):
        from scipy.signal import lfilter  # slow to import

        return lfilter(b, a, x, axis)
    xp, count = jax.numpy, checked((x.shape[axis],) * 2)[0]
    lags = np.subtract.outer(np.arange(count), np.arange(count))
    above, below = (xp.where(lags >= 0, xp.pad(c, (0, count))[abs(lags)], 0.0) for c in (b, a))
    moved = xp.moveaxis(x, axis, 0)
    solved = jax.scipy.linalg.solve_triangular(below, above @ moved.reshape(count, -1), lower=True)
    return xp.moveaxis(solved.reshape(moved.shape), 0, axis)


def _detrend(value: Any, degree: Any = "linear") -> Any:
    x = _columns(value)
    order = {"linear": 1, "constant": 0}[degree] if isinstance(degree, str) else whole(degree)
    basis = np.linalg.qr(np.vander(np.linspace(-1, 1, len(x)), checked((order + 1,), 20)[0]))[0]
    return (x - basis @ (basis.T @ x)).reshape(shape_of(value))


def _hp_filter(value: Any, *settings: Any) -> tuple[np.ndarray, np.ndarray]:
    """The trend and the cycle of each column."""
    named = len(settings) == 2 and isinstance(settings[0], str) and settings[0].lower() == "smoothing"
    (smoothing,) = map(scalar, settings[named:] or [1600.0])
    x = matrix(value)
    x = x.T if len(x) == 1 else x
    bends = np.ones(len(x) - 2)
    bands = [np.convolve(bends, weights) for weights in ([1, 4, 1], [-2, -2, 0], [1, 0, 0])]
    trend = scipy.linalg.solveh_banded(smoothing * np.array(bands) + [[1], [0], [0]], x, lower=True)
    return trend, x - trend


def _rcond(value: Any) -> float:
    """MATLAB estimates this number, and here it is exact."""
    return float(1 / np.linalg.cond(matrix(factorable(value)), 1))


def _polyval(coefficients: Any, value: Any) -> Any:
    c, x = numbers(coefficients).ravel(), numbers(value)
    checked((len(c) * 100, x.size // 100))
    return library_for(c, x).polyval(c, x)


def _interp1(grid: Any, heights: Any, points: Any, method: str = "linear") -> Any:
    x, y, at = matrix(grid).ravel(), numbers(heights).ravel(), numbers(points)
    if not isinstance(method, str) or method != "linear":
        raise Lost("interpolates other than linearly")
    return library_for(y, at).interp(at, np.sort(x), y[np.argsort(x)], np.nan, np.nan)


def _linalg(name: str) -> Callable[..., Any]:
    def apply(value: Any) -> Any:
        x = factorable(value)
        return getattr(library_for(x).linalg, name)(x if is_tracer(x) else np.asarray_chkfinite(x))

    return apply


def _chol(value: Any, side: str = "upper") -> Any:
    x = factorable(value)
    xp = library_for(x)
    x = xp.tril(x if side == "lower" else x.T)
    lower = xp.linalg.cholesky(x + xp.tril(x, -1).T)
    return {"lower": lower, "upper": lower.T}[side]


def _norm(value: Any, kind: Any = None) -> Any:
    x, order = factorable(value), 2 if kind is None else kind.lower() if isinstance(kind, str) else scalar(kind)
    x, order = x.ravel() if 1 in x.shape or order == "fro" else x, {"fro": 2, "inf": np.inf}.get(order, order)  # type: ignore[arg-type]
    return library_for(x).linalg.norm(x, order) if x.size else 0.0


def _eig(value: Any) -> Any:
    """In ascending order for a symmetric matrix, and in LAPACK's otherwise, as in MATLAB."""
    x = matrix(factorable(value))
    return (np.linalg.eigvalsh(x) if np.array_equal(x, x.T) else np.linalg.eigvals(x))[:, None]


def _kron(a: Any, b: Any) -> Any:
    checked((size_of(a), size_of(b)))
    return library_for(x := numbers(a), y := numbers(b)).kron(x, y)


def _expm(value: Any) -> Any:
    x = factorable(value)
    return jax.scipy.linalg.expm(x) if is_tracer(x) else scipy.linalg.expm(x)


def _dot(a: Any, b: Any) -> Any:
    x, y = _columns(a), _columns(b)
    if x.shape != y.shape:
        raise Lost("combines arrays whose sizes do not fit")
    return (x * y).sum(0)


def _root(square: Any) -> Any:
    return library_for(square).sqrt(square)


_SIGNS = {"plus": "+", "minus": "-", "times": ".*", "rdivide": "./", "mtimes": "*", "mrdivide": "/", "mldivide": "\\"}
_SIGNS |= {"mpower": "^", "eq": "==", "ne": "~=", "lt": "<", "le": "<=", "gt": ">", "ge": ">=", "and": "&", "or": "|"}

NUMERIC: dict[str, Callable[..., Any]] = {
    **{name: functools.partial(_entry_by_entry, function) for name, function in _ELEMENTWISE.items()},
    **{name: functools.partial(binary, sign) for name, sign in _SIGNS.items()},
    **{name: _linalg(name) for name in ("inv", "det", "pinv", "trace")},
    **{name: _cumulative(name) for name in ("cumsum", "cumprod")},
    **{"sum": _reduction(_sum), "mean": _reduction(_mean), "median": _reduction(_median)},
    **{"nansum": _reduction(_sum, True), "nanmean": _reduction(_mean, True), "nanmedian": _reduction(_median, True)},
    **{"max": _extreme(1, True), "min": _extreme(-1, True)},
    "var": _variance,
    "diff": _diff,
    "cov": _cov,
    **{"corr": _corr, "filter": _filter, "detrend": _detrend, "polyval": _polyval, "interp1": _interp1, "dot": _dot},
    **{"chol": _chol, "norm": _norm, "eig": _eig, "kron": _kron, "expm": _expm},
    "not": functools.partial(unary, "~"),
    "uminus": functools.partial(unary, "-"),
    "prod": _reduction(lambda xp, x, present, axis: xp.prod(xp.where(present, x, 1.0), axis, keepdims=True)),
    "all": _reduction(lambda xp, x, _, axis: (x != 0).all(axis, keepdims=True)),
    "any": _reduction(lambda xp, x, _, axis: (x != 0).any(axis, keepdims=True)),
    "std": lambda *values: _root(_variance(*values)),
    "nanstd": lambda *values: _root(_variance(*values, skips=True)),
    "nanvar": lambda *values: _variance(*values, skips=True),
    "corrcoef": lambda *values: _corr(_columns(*values)),
    "demean": lambda value: binary("-", value, boxed(_reduction(_mean)(value))),
    **dict.fromkeys(("hpfilter", "sample_hp_filter"), _hp_filter),
    "rcond": _rcond,
    "rank": _linalg("matrix_rank"),
    "cond": _linalg("cond"),
    "svd": lambda value: _linalg("svdvals")(value)[:, None],
    "polyfit": lambda x, y, degree: np.linalg.lstsq(
        np.vander(np.asarray_chkfinite(matrix(x)).ravel(), checked((whole(degree) + 1,), 20)[0]), matrix(y).ravel()
    )[0],
    "roots": lambda value: np.roots(matrix(value).reshape(checked((size_of(value),), 100)))[:, None],
    "isreal": lambda value: True,
}

WHERE_NAN_IS_COMPLEX: dict[str, Callable[..., Any]] = {
    "max": _extreme(1, False),
    "min": _extreme(-1, False),
    "imag": functools.partial(elementwise, lambda xp, x: xp.where(xp.isnan(x), 1.0, 0.0)),
    "isreal": lambda value: ~library_for(x := numbers(value)).isnan(x).any(),
}
"""These differ where NaN stands for a complex number, which they must not hide."""
