"""A small random ensemble on the sphere, and the dense Kalman filter to hold results against."""

import numpy as np

from hpcsv import Field, Grid, Region
from hpcsv.targeting import Planner, member_perturbations

LAT, LON = np.array([-60.0, -20, 20, 60]), np.arange(0.0, 360, 60)
FIELDS = [Field("t", 500.0), Field("t", 850.0)]
SIZE = len(FIELDS) * LAT.size * LON.size
REGION = Region((0, 90), (-70, 70))


class Case:
    """Members that a known linear model M takes from hour 0 to 12 and on to 24."""

    def __init__(self, comm, members=70, correlation=None):
        draws = np.random.default_rng(1)
        self.model = draws.standard_normal((SIZE, SIZE)) / SIZE**0.5
        self.members = draws.standard_normal((members, SIZE)) @ draws.standard_normal((SIZE, SIZE)) / SIZE**0.5 + 250
        self.covariance = np.cov(self.members.T)
        area = np.cos(np.radians(LAT))
        grid = Grid(comm, LAT, LON, area / area.sum(), np.arange(LAT.size)[comm.rank :: comm.size])
        shape = members, len(FIELDS), LAT.size, LON.size
        by_time = {
            hours: (self.members @ self.forward(hours).T).reshape(shape)[:, :, grid.rows] for hours in (0, 12, 24)
        }
        self.perturbations = member_perturbations(grid, FIELDS, by_time)
        self.planner = Planner(
            self.perturbations, self.perturbations.verification({FIELDS[0]: 1}, 24, REGION), correlation
        )
        inside = REGION.contains(LAT[:, None], LON) * area[:, None]
        self.weights = np.append(inside / inside.sum(), 0 * inside)

    def forward(self, hours):
        return np.linalg.matrix_power(self.model, int(hours) // 12)

    def operator(self, table):
        """H M by SciPy's interpolation."""
        from scipy.interpolate import RegularGridInterpolator

        units = np.eye(SIZE).reshape(2, LAT.size, LON.size, SIZE)
        axes = np.log([500, 850]), LAT, np.append(LON, 360)
        interpolate = RegularGridInterpolator(axes, np.concatenate([units, units[:, :, :1]], axis=2))
        rows = interpolate(np.column_stack([np.log(table.pressure_hpa), table.lat, table.lon]))
        return np.array([row @ self.forward(hours) for row, hours in zip(rows, table.hours, strict=True)])

    def gain(self, table, errors=None):
        return kalman_gain(self.covariance, self.operator(table), np.diag(table.error**2) if errors is None else errors)

    def signal(self, table, hours=24, errors=None):
        forward = self.forward(hours)
        return forward @ self.gain(table, errors) @ self.operator(table) @ self.covariance @ forward.T

    def reduction(self, table, errors=None):
        return self.weights @ np.diag(self.signal(table, 24, errors))


def kalman_gain(covariance, operator, errors):
    return covariance @ operator.T @ np.linalg.inv(operator @ covariance @ operator.T + errors)
