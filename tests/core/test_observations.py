import pickle

import numpy as np
import pytest

from hpcsv.core.errors import InputError
from hpcsv.core.observations import Observations


def test_soundings_select_and_join():
    table = Observations.soundings([10, 20], [-30, 40], [200, 500], ["u", "t"], error=[2, 1])
    assert table.lon.tolist() == [330] * 4 + [40] * 4
    assert table.pressure_hpa[:4].tolist() == [200, 200, 500, 500]
    assert table[table.variable == "t"].error.tolist() == [1] * 4
    assert (table[:3] + Observations.empty() + table[3:]).digest() == table.digest()
    assert pickle.loads(pickle.dumps(table)).digest() == table.digest()
    with pytest.raises(ValueError, match="read-only"):
        table.lat[0] = 0
    with pytest.raises(AttributeError):
        table.lat = table.lon


def test_the_digest_follows_the_content():
    table = Observations([10, 20], 5, 500, "u")
    changes = {"lat": 11, "lon": 6, "pressure_hpa": 501, "variable": "v", "error": 1, "hours": 3}
    assert len({table.digest(False), *(table.replace(**{k: v}).digest(False) for k, v in changes.items())}) == 7
    assert table.replace(value=1).digest() != table.digest()
    assert table.replace(value=1).digest(values=False) == table.digest(values=False)


def test_dates_become_hours():
    table = Observations(0, 0, 500, "u", hours=[0, 2], time=["2005-01-23T18:30", "NaT"])
    assert table.timed_from("2005-01-23T12").hours.tolist() == [6.5, 2]


@pytest.mark.parametrize(
    "column, value", [("lat", 91), ("lon", np.nan), ("pressure_hpa", 50000), ("error", 0), ("value", np.inf)]
)
def test_a_bad_number_is_named_with_its_row(column, value):
    columns = {"lat": 1, "lon": 1, "pressure_hpa": 500, "variable": "u"} | {column: [1, value]}
    with pytest.raises(InputError, match=f"observation 2 has {column}"):
        Observations(**columns)
