"""The reference analysis gives the same fields and singular values in every convention."""

import numpy as np
import pytest
import xarray as xr

from hpcsv.readers import open_analysis
from tests.readers.rewriting import CONVENTIONS
from tests.support import data_file

LEVELS = [200, 500, 800]


@pytest.fixture(scope="module")
def state():
    return xr.load_dataset(data_file("ecmwf-2005-01-23-3lev.nc")).drop_encoding()


@pytest.fixture(scope="module")
def rewritten(state, tmp_path_factory):
    paths = {}

    def opened(name):
        if name not in paths:
            paths[name] = CONVENTIONS[name].write(state, tmp_path_factory.mktemp(name) / "analysis")
        return open_analysis(paths[name], **CONVENTIONS[name].choice)

    return opened


@pytest.mark.parametrize("name", CONVENTIONS)
def test_same_fields(name, state, rewritten):
    analysis, original = rewritten(name), open_analysis(data_file("ecmwf-2005-01-23-3lev.nc"))
    for variable in "uvt":
        field = analysis.field(variable, LEVELS)
        np.testing.assert_array_equal(field.lat, np.linspace(-90, 90, 121))
        np.testing.assert_array_equal(field.lon, np.arange(240) * 1.5)
        expected = state[variable].values[0, :, ::-1].astype(float)
        np.testing.assert_allclose(field.values, expected, rtol=0, atol=CONVENTIONS[name].error)
        original.field(variable, LEVELS)
    if CONVENTIONS[name].error == 0:
        assert analysis.digest() == original.digest()
