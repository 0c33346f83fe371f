"""The public `NewsDistance`, which joins a model's responses to news and the criterion that fits them."""

import numbers
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from qbjax.criteria.base import all_values, for_kernels
from qbjax.criteria.moments.minimum_distance import MinimumDistance
from qbjax.criteria.moments.projected_distance import ProjectedDistance, fitted_to_target
from qbjax.dsge.higher.impulses import Size
from qbjax.dsge.model import Model
from qbjax.dsge.news_responses import News, NewsResponses
from qbjax.dsge.solver import DecisionRules
from qbjax.labels import Label
from qbjax.results.errors import InputError
from qbjax.results.status import Code, Status, inherited, verdict
from qbjax.runtime.parameters import Params
from qbjax.runtime.tracing import namespace
from qbjax.target import Target

_DEPENDENT = (
    "Some path of news moves none of the matched responses, so the news cannot be told apart. Use fewer periods of "
    "news, or match a variable that they move, such as the policy instrument."
)


class NewsDistance(ProjectedDistance):
    """The log quasi-likelihood for matching responses to a policy shock without assuming the policy rule.

    An identified shock is taken to be the announcement of a path of one of the model's shocks. With the responses to K
    such news as the columns of A, the path is fitted by weighted least squares at each value of the parameters, as in
    Caravello, McKay and Wolf. For the QML it is integrated out under the prior `N(0, g (A'WA)^-1)`, which gives

    `-k/2 log 2π + 1/2 log|W| - 1/2 d'Wd - 1/2 m'Wm / (1 + g) - K/2 log(1 + g)`,

    where m are the responses to the fitted news, and d is what they leave of the target's k entries. So `compare` can
    rank it against other counts of news, and against a `MinimumDistance` with the same target and weights.

    Parameters
    ----------
    model : Model
        It is solved to first order. Its policy rule must give it a unique solution.
    target : Target
        Impulse responses, to variables or to named responses that are linear. A normalised shock keeps its
        normalisation exactly, which takes one from K.
    news : dict
        For shocks of the target, the number of periods of news, from the impact on: `{"monetary": 8}`. If the model's
        shock has another name, give that too: `{"narrative": ("monetary", 8), "surprise": ("monetary", 8)}`. Each has
        its own path. A shock that is left out is matched to the model's response to its shock of that name.
    weighting : {"diagonal", "optimal"} or array_like, default "diagonal"
        The weights W, as for `MinimumDistance`.
    g : float, optional
        The prior variance of the news, as a multiple of `(A'WA)^-1`. The default is `target.nobs`, with which the prior
        holds as much information as one observation.
    size : {"sd", "unit"}, float or dict of str to float, default "sd"
        The size of the shocks that have no news, as for `Model.responses`.

    Attributes
    ----------
    f : callable
        The model's side of the match before the news are fitted, as a matrix. For a vector, use `fitted_responses`.
    target : Target
        As above.
    g : float
        As above.
    weighting : str
        "diagonal", "optimal" or "matrix".
    fixed : dict
        The parameters that `fix` has made constants, with their values.

    Examples
    --------
    >>> import qbjax as qb
    >>> def equations(next, current, previous, shocks, params):
    ...     return [current.y - params.beta * next.y + current.r, current.r - shocks.policy]
    >>> model = qb.Model(equations, variables=["y", "r"], shocks=["policy"], parameters={"beta": 0.5}, steady_state=0)
    >>> labels = [("policy", name, horizon) for name in ("y", "r") for horizon in (0, 1)]
    >>> target = qb.Target([-1.2, -0.4, 1.0, 0.4], se=[0.1] * 4, nobs=100, labels=labels)
    >>> criterion = qb.NewsDistance(model, target, news={"policy": 2})
    >>> [round(float(x), 3) for x in criterion.fitted_news({"beta": 0.5})["policy"]]
    [1.0, 0.4]
    """

    f: NewsResponses
    g: Any

    def __init__(
        self,
        model: Model,
        target: Target,
        *,
        news: News,
        weighting: Literal["diagonal", "optimal"] | ArrayLike = "diagonal",
        g: float | None = None,
        size: Size = "sd",
    ) -> None:
        MinimumDistance.__init__(self, NewsResponses(model, target, news, size), target, weighting=weighting)
        if g is None and target.nobs is None:
            raise InputError("The prior of the news needs the target's sample size. Give the target nobs=, or pass g=.")
        self.g = checked_g(target.nobs if g is None else g)
        self._prior_weight = 1 / (1 + self.g)
        self._constant = self._constant - self.f.free / 2 * namespace(self.g).log1p(self.g)

    def fitted_news(self, params: Params) -> dict[str, Float[Array, " period"]]:
        """Fit the paths of news by weighted least squares. This works under `jit`, `vmap` and `grad`.

        Parameters
        ----------
        params : dict
            Values that override the model's calibration, such as `fit.mode.params`.

        Returns
        -------
        dict of str to array
            For each shock of the target that has news, the announced values of the model's shock from period 0 on, in
            its own units. They are deviations from the model's rule, and depend on it. They are NaN where `status`
            is not ok.
        """
        ends = np.cumsum([len(self.target), *(path.periods for path in self.f.paths)])[:-1]
        news = jnp.split(self._all_rows(all_values(self, params)), ends.tolist())[1:]
        return {path.identified: values for path, values in zip(self.f.paths, news, strict=True)}

    def fitted_responses(self, params: Params) -> Float[Array, " moment"]:
        """Compute the model's responses under the fitted news. This works under `jit`, `vmap` and `grad`.

        Parameters
        ----------
        params : dict
            Values that override the model's calibration, such as `fit.mode.params`.

        Returns
        -------
        array, [moment]
            The responses in the target's order. They are NaN where `status` is not ok.
        """
        return self._moments(all_values(self, params))

    def _term_count(self) -> int:
        return self.f.free

    def _review_estimate(self, params: Params) -> None:
        super()._review_estimate(params)
        self.f.calibrated.review_truncation(_UnderFittedNews(for_kernels(self)), {**params, **self._fixed})

    def _status_at(self, params: Params) -> Status:
        is_dependent = ~self._regress(params).ok
        return verdict(inherited(self.f.status(params)), (is_dependent, Code.NOT_IDENTIFIED, _DEPENDENT))

    def __repr__(self) -> str:
        news = {x.identified: x.periods if x.shock == x.identified else (x.shock, x.periods) for x in self.f.paths}
        fixed = f", fixed={list(self._fixed)}" if self._fixed else ""
        return f"NewsDistance({self.target!r}, news={news}, weighting={self.weighting!r}{fixed})"


class _UnderFittedNews(eqx.Module):
    """The fitted responses, in the form of a `Counterpart`."""

    criterion: NewsDistance

    @property
    def labels(self) -> tuple[Label, ...]:
        return self.criterion.f.labels

    def at_solution(self, rules: DecisionRules) -> Float[Array, " moment"]:
        return fitted_to_target(self.criterion, self.criterion.f.at_solution(rules))


def checked_g(g: Any) -> Any:
    """As a scalar that compiled programs take as data."""
    if isinstance(g, jax.core.Tracer):
        return jnp.asarray(g, float)
    number = g.item() if isinstance(g, np.ndarray | jax.Array) and not g.ndim else g
    if isinstance(number, bool) or not isinstance(number, numbers.Real) or not 0 < float(number) < np.inf:
        raise InputError(f"The prior of the news needs a positive and finite g, not {g!r}. Leave it out, to use nobs.")
    return np.float64(number)
