import sys

import numpy as np
import pytest
import scores
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI

from hpcsv.core.errors import InputError
from hpcsv.ensemble import verify

NAMES = [
    "spread",
    "spread_about_control",
    "mean_error",
    "control_error",
    "crps",
    "rank_histogram",
    "outliers",
    "brier_skill",
    "roc_area",
]


def case(seed, count=6, points=60):
    """Rounded, so that there are ties."""
    random = np.random.default_rng(seed)
    signal = random.normal(size=points)
    truth, control, *members = np.round(signal + random.normal(size=(count + 2, points)), 1)
    return np.array(members), truth, control, random.uniform(0.1, 1, points)


def score(members, truth, control, weights):
    return verify(members, truth, control=control, weights=weights, thresholds=(0.55, -0.55), comm=MPI.COMM_SELF)


@settings(max_examples=8)
@given(st.integers(0, 1000), st.integers(2, 9))
def test_scores_equal_their_definitions(seed, count):
    members, truth, control, weights = case(seed, count)
    result = score(members, truth, control, weights)

    def mean(values):
        return np.average(values, weights=weights, axis=-1)

    assert result.spread**2 == pytest.approx(mean(members.var(axis=0, ddof=1)))
    assert result.spread_about_control**2 == pytest.approx(mean((members - control) ** 2).mean())
    assert result.mean_error**2 == pytest.approx(mean((members.mean(axis=0) - truth) ** 2))
    assert result.control_error**2 == pytest.approx(mean((control - truth) ** 2))
    assert result.crps == pytest.approx(
        mean(abs(members - truth)).mean() - mean(abs(members[:, None] - members)).mean() / 2
    )
    assert result.outliers == pytest.approx(mean((truth < members.min(axis=0)) | (truth > members.max(axis=0))))
    for index, sign in enumerate((1, -1)):
        votes, happened = (sign * members > 0.55).sum(axis=0), sign * truth > 0.55
        brier = mean((votes / count - happened) ** 2)
        assert result.brier[index] == pytest.approx(brier)
        assert result.brier_skill[index] == pytest.approx(1 - brier / mean((mean(happened) - happened) ** 2))
        warned = votes >= np.arange(count + 1, -1, -1)[:, None]
        assert result.hit_rate[index] == pytest.approx(mean(warned & happened) / mean(happened))
        assert result.false_alarm_rate[index] == pytest.approx(mean(warned & ~happened) / mean(~happened))
        # The area is the chance that an event got more votes than a non-event.
        wins = (1 + np.sign(votes[happened, None] - votes[~happened])) / 2
        chance = np.average(wins, weights=np.outer(weights[happened], weights[~happened]))
        assert result.roc_area[index] == pytest.approx(chance)


def test_pooled_cases_equal_the_library_on_all_points_at_once():
    cases = [case(seed) for seed in (1, 2)]
    members, truth, control, weights = (np.concatenate(parts, axis=-1) for parts in zip(*cases, strict=True))
    pooled, whole = score(*cases[0]) + score(*cases[1]), score(members, truth, control, weights)
    for name in NAMES:
        assert getattr(pooled, name) == pytest.approx(getattr(whole, name))
    arguments = xr.DataArray(members, dims=("m", "x")), xr.DataArray(truth, dims="x"), "m"
    area = xr.DataArray(weights, dims="x")
    assert pooled.rank_histogram == pytest.approx(scores.plotdata.rank_histogram(*arguments, weights=area).values)
    brier = scores.probability.brier_score_for_ensemble(*arguments, 0.55, weights=area, fair_correction=False)
    assert pooled.brier[0] == pytest.approx(brier.item())


def test_a_reliable_ensemble_scores_as_theory_says(comm):
    truth, *members = np.random.default_rng(0).normal(size=(10, 40_000))
    result = verify(np.array(members), truth, comm=comm)
    assert result.rank_histogram == pytest.approx(np.full(10, 0.1), abs=0.006)
    assert result.outliers == pytest.approx(2 / 10, abs=0.006)
    assert result.mean_error == pytest.approx(result.spread * np.sqrt(10 / 9), rel=0.01)
    assert result.crps == pytest.approx((1 + 1 / 9) / np.sqrt(np.pi), rel=0.01)
    assert np.isnan(result.control_error)
    assert result.brier_skill.shape == result.roc_area.shape == (0,)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_an_event_that_never_happens_has_no_skill_score(comm):
    members, truth, _, _ = case(0)
    result = verify(members + 100, truth + 100, thresholds=[50.0], climate=100.0, comm=comm)
    assert result.brier[0] == 0
    assert np.isnan(result.brier_skill[0]) and np.isnan(result.roc_area[0])


def test_bad_input_is_named(comm, monkeypatch):
    members, truth, _, _ = case(0)
    with pytest.raises(InputError, match="do not fit"):
        verify(members.T, truth, comm=comm)
    with pytest.raises(InputError, match="not all finite"):
        verify(members, truth * np.nan, comm=comm)
    with pytest.raises(InputError, match="no point"):
        verify(members, truth, weights=0.0, comm=comm)
    monkeypatch.setitem(sys.modules, "scores", None)
    with pytest.raises(InputError, match=r"hpcsv\[verify\]"):
        verify(members, truth, comm=comm)
