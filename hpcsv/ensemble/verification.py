"""Scores of an ensemble against the truth, by the `scores` package, kept as sums so that ranks and cases add."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from hpcsv.core.errors import InputError
from hpcsv.core.layout import Array
from hpcsv.core.parallel import Comm, any_rank, failing_together, world


def scoring_libraries() -> tuple[Any, Any]:
    """The modules scores and xarray, which are slow to import and needed only here."""
    try:
        import scores
        import xarray
    except ImportError as error:
        raise InputError(f"verification needs the package '{error.name}': pip install 'hpcsv[verify]'") from None
    return scores, xarray


@dataclass(frozen=True, eq=False)
class Scores:
    """Weighted sums for one quantity at one lead time, and the scores that follow. `a + b` pools two cases."""

    weight: float
    squares: Array
    """Of members about their mean, members about the control, the mean's error and the control's error."""
    ranked_probability: float
    ranks: Array
    """The weight of the points at which 0, 1, ..., m members lie below the truth."""
    outside: float
    events: Array
    """By threshold, by whether the event happened, and by the number of members that forecast it: the weight."""

    def __add__(self, other: "Scores") -> "Scores":
        if self.events.shape != other.events.shape:
            raise InputError("only scores with the same members and thresholds can be pooled")
        return Scores(*(getattr(self, field.name) + getattr(other, field.name) for field in fields(self)))

    def _root_mean(self, index: int) -> float:
        return float(np.sqrt(self.squares[index] / self.weight))

    @property
    def spread(self) -> float:
        """The root mean variance of the members about their mean, with divisor m − 1."""
        return self._root_mean(0)

    @property
    def spread_about_control(self) -> float:
        """The root mean square distance of members from the control. Barkmeijer et al. (1999), Figure 9."""
        return self._root_mean(1)

    @property
    def mean_error(self) -> float:
        """The root mean square error of the ensemble mean."""
        return self._root_mean(2)

    @property
    def control_error(self) -> float:
        return self._root_mean(3)

    @property
    def crps(self) -> float:
        """The continuous ranked probability score of the members' distribution, E|x − y| − ½E|x − x′|."""
        return self.ranked_probability / self.weight

    @property
    def rank_histogram(self) -> Array:
        """The share of each of the m + 1 ranks of the truth. Tied ranks share a point equally."""
        return self.ranks / self.weight

    @property
    def outliers(self) -> float:
        """The share of points with the truth outside the members' range: 2/(m + 1) for a reliable ensemble."""
        return self.outside / self.weight

    @property
    def brier(self) -> Array:
        """The mean of (probability − outcome)², by threshold."""
        return (
            self._by_event(scoring_libraries()[0].probability.brier_score).values if len(self.events) else np.empty(0)
        )

    @property
    def brier_skill(self) -> Array:
        """1 − Brier score / that of always forecasting the sample's frequency. NaN if the outcome never varies."""
        absent, present = self.events.sum(axis=-1).T / self.weight
        return 1 - self.brier / np.where(absent * present > 0, absent * present, np.nan)

    @property
    def hit_rate(self) -> Array:
        """By threshold, when at least m + 1, m, ..., 0 members count as a warning. Barkmeijer et al., appendix."""
        return self._roc["POD"][:, ::-1]

    @property
    def false_alarm_rate(self) -> Array:
        """The other axis of the ROC curve, ordered like `hit_rate`."""
        return self._roc["POFD"][:, ::-1]

    @property
    def roc_area(self) -> Array:
        return self._roc["AUC"]

    @cached_property
    def _roc(self) -> dict[str, Array]:
        count, _, columns = self.events.shape
        if not count:
            return {"POD": np.empty((0, columns + 1)), "POFD": np.empty((0, columns + 1)), "AUC": np.empty(0)}
        curve = self._by_event(scoring_libraries()[0].plotdata.roc, thresholds=np.linspace(0, 1, columns))
        return {name: values.values for name, values in curve.items()}

    def _by_event(self, score: Any, **options: Any) -> Any:
        """Apply a score of probabilities to the cells of `events`, each one forecast with the weight of its points."""
        _, xarray = scoring_libraries()
        outcome, votes = np.indices(self.events.shape)[1:]
        probability = np.linspace(0, 1, self.events.shape[-1])[votes]
        forecast, observed, weights = (
            xarray.DataArray(values, dims=("event", "outcome", "votes"))
            for values in (probability, outcome, self.events)
        )
        return score(forecast, observed, weights=weights, preserve_dims=["event"], **options)


def verify(
    members: Array,
    truth: Array,
    *,
    control: Array | None = None,
    weights: Array | float = 1.0,
    thresholds: Sequence[float] = (),
    climate: Array | float = 0.0,
    comm: Comm | None = None,
) -> Scores:
    """Score `members` (member by point) against `truth`. Each rank of `comm` brings its own points, or none.

    An event is an anomaly from `climate` above a threshold, or below it if the threshold is negative.
    Without a control forecast, the two scores that need one are NaN.
    """
    comm = world(comm)
    count = len(members)
    with failing_together(comm):
        scoring_libraries()
        if count < 2 or members.shape[1:] != truth.shape:
            raise InputError(
                f"members of shape {members.shape} do not fit the truth, {truth.shape}: give at least two, one a row"
            )
        if not all(np.isfinite(values).all() for values in (members, truth, weights, climate)):
            raise InputError("the values to verify are not all finite: leave out the points with missing data")
    weights = np.broadcast_to(weights, truth.shape).ravel()
    if not any_rank(comm, bool((weights > 0).any())):
        raise InputError("there is no point to verify: widen the region")
    anomaly = (truth - climate).ravel()
    # Errors from here on, which keeps the digits that a large mean value would take.
    errors = (members - truth).reshape(count, truth.size)
    control_error = np.full(truth.size, np.nan) if control is None else (control - truth).ravel()
    squares = (
        errors.var(axis=0, ddof=1),
        np.mean((errors - control_error) ** 2, axis=0),
        errors.mean(axis=0) ** 2,
        control_error**2,
    )
    crps, ranks = _distribution_scores(errors, weights)
    forecast = (members - climate).reshape(count, truth.size)
    events = [_event_table(forecast, anomaly, weights, threshold) for threshold in thresholds]
    local = Scores(
        weight=float(weights.sum()),
        squares=np.array(squares) @ weights,
        ranked_probability=crps * weights.sum(),
        ranks=ranks * weights.sum(),
        outside=float(weights[(errors > 0).all(axis=0) | (errors < 0).all(axis=0)].sum()),
        events=np.reshape(events, (len(thresholds), 2, count + 1)),
    )
    first, *others = comm.allgather(local)
    return sum(others, first)


def _distribution_scores(errors: Array, weights: Array) -> tuple[float, Array]:
    """The mean CRPS and the rank histogram over this rank's points."""
    if not weights.any():
        return 0.0, np.zeros(len(errors) + 1)
    scores, xarray = scoring_libraries()
    arguments = (
        xarray.DataArray(errors, dims=("member", "point")),
        xarray.DataArray(0 * weights, dims="point"),
        "member",
    )
    area = xarray.DataArray(weights, dims="point")
    crps = scores.probability.crps_for_ensemble(*arguments, weights=area)
    return float(crps), scores.plotdata.rank_histogram(*arguments, weights=area).values


def _event_table(forecast: Array, truth: Array, weights: Array, threshold: float) -> Array:
    beyond = np.less if threshold < 0 else np.greater
    columns = len(forecast) + 1
    cells = beyond(truth, threshold) * columns + beyond(forecast, threshold).sum(axis=0)
    return np.bincount(cells, weights, minlength=2 * columns)
