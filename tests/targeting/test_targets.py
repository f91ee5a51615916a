"""Patterns, tracks and the search for a flight."""

from itertools import combinations, permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI

from hpcsv import Grid, InputError
from hpcsv.targeting import Candidates, pattern_sites, search_flight, target_region, track_sites
from hpcsv.targeting.geometry import Surface
from tests.targeting.cases import Case

LAT, LON = np.arange(-90.0, 91), np.arange(360.0)
GLOBE = Grid(MPI.COMM_SELF, LAT, LON, np.ones(181) / 181, np.arange(181))
PLANE = Grid(MPI.COMM_SELF, LON[:64], LON[:64] - 100, np.ones(64) / 64, np.arange(64), spherical=False)
positions = st.tuples(st.floats(-90, 90), st.floats(-360, 360))


@given(positions, positions, st.floats(50, 900))
def test_drops_lie_evenly_on_the_great_circle(start, end, spacing):
    length = Surface().distance_km(*start, *end)
    if length < 19000:
        lat, lon = track_sites(GLOBE, [start, start, end], spacing)
        flown = spacing * np.arange(lat.size)
        assert length - spacing < flown[-1] + 1e-6 <= length + 1e-5
        assert np.allclose(Surface().distance_km(*start, lat, lon), flown, atol=1e-5)
        assert np.allclose(Surface().distance_km(*end, lat, lon), length - flown, atol=1e-5)


def test_known_distances_and_the_seam_of_the_plane():
    assert Surface().distance_km(0, 179, 0, -179) == pytest.approx(2 * np.pi * 6371 / 180)
    lat, lon = track_sites(PLANE, [(62, 322), (62, -98), (1, -98)], 100)
    assert np.allclose(lon, [-38, -37, -100, -99, -98, -98, -98, -98]) and np.allclose(lat, [62] * 5 + [63, 0, 1])
    with pytest.raises(InputError, match="opposite"):
        track_sites(GLOBE, [(10, 0), (-10, 180)], 100)


@pytest.mark.parametrize(("grid", "peak"), [(GLOBE, (50, 179)), (GLOBE, (84, 0)), (PLANE, (1, -99))])
def test_a_round_peak_gives_a_round_target_that_the_pattern_fills(grid, peak):
    surface, area = Surface.of(grid), 80 * 280.0**2
    distance, radius = surface.distance_km(*peak, grid.lat[:, None], grid.lon), np.sqrt(area / np.pi)
    values = np.exp(-((distance / 2000) ** 2))
    inside = target_region(grid, values, area)
    assert distance[inside].max() == pytest.approx(radius, rel=0.02) == distance[~inside].min()
    lat, lon = pattern_sites(grid, values, 280, 80)
    assert lat.size == 80 and surface.distance_km(*peak, lat, lon).max() == pytest.approx(radius, rel=0.06)
    nearest = np.sort(surface.distance_km(lat[:, None], lon[:, None], lat, lon), axis=1)[:, 1]
    assert np.median(nearest) == pytest.approx(280, rel=0.01)


@pytest.mark.parametrize("base", [(20, 0), (-10, 175)])
def test_the_search_comes_near_the_best_of_all_tracks_on_its_lattice(comm, base):
    case, surface = Case(comm, 12), Surface()
    sounding = case.perturbations.sounding(error=0.5)
    flight = search_flight(case.planner, sounding, base, 14000, 3, 2500)
    lat, lon = surface.lattice(*base, 2500, 7000)
    triples = np.array(list(combinations(range(lat.size), 3)))
    between, home = surface.distance_km(lat[:, None], lon[:, None], lat, lon), surface.distance_km(*base, lat, lon)
    lengths = [home[a] + between[a, b] + between[b, c] + home[c] for a, b, c in permutations(triples.T)]
    triples = triples[np.min(lengths, axis=0) <= 14000]
    assert flight.reduction > 0.95 * case.planner.rank(Candidates.sites(sounding, lat[triples], lon[triples])).max()
    assert flight.reduction == pytest.approx(case.reduction(sounding.at(flight.lat[1:-1], flight.lon[1:-1])))


@pytest.mark.parametrize(("range_km", "sondes"), [(9000, 1), (6000, 30), (100, 4)])
def test_a_flight_is_closed_within_range_and_drops_every_sonde(comm, range_km, sondes):
    case = Case(comm, 12)
    flight = search_flight(case.planner, case.perturbations.sounding(), (30, 10), range_km, sondes, 700)
    assert flight.lat.size == sondes + 2 and (flight.lat[0], flight.lon[0]) == (flight.lat[-1], flight.lon[-1]) == (
        30,
        10,
    )
    assert Surface().legs_km(flight.lat, flight.lon).sum() <= range_km + 1e-6
