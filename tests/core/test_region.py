import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hpcsv import InputError, Region


@given(west=st.integers(-180, 179), width=st.integers(0, 180))
def test_longitudes_run_eastward_with_bounds_included(west, width):
    expected = {(west + step) % 360 for step in range(width + 1)}
    for bounds in [(west, west + width), (west % 360, (west + width) % 360)]:
        assert set(np.flatnonzero(Region(lon=bounds).contains(np.array(0), np.arange(360.0)))) == expected


@pytest.mark.parametrize("lon", [(0, 360), (-180, 180)])
def test_a_full_circle_holds_every_longitude(lon):
    assert Region(lon=lon).contains(np.array(0), np.arange(360.0)).all()


def test_latitudes_from_north_to_south_are_refused():
    with pytest.raises(InputError, match="south to north"):
        Region(lat=(60, 30))
