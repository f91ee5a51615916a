"""What could be observed: soundings, and named deployments of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hpcsv.assimilation.networks import with_default_errors
from hpcsv.core.errors import InputError
from hpcsv.core.layout import Array
from hpcsv.core.observations import Observations


@dataclass(frozen=True, eq=False)
class Sounding:
    """The data that one sonde gives."""

    data: Observations
    """Variables, levels, errors and times. The positions are ignored."""

    def __len__(self) -> int:
        return len(self.data)

    def at(self, lat: Any, lon: Any) -> Observations:
        """The sounding at each position, one site after the other."""
        data, (lat, lon) = self.data, (np.reshape(axis, (-1, 1)) for axis in (lat, lon))
        return Observations(lat, lon, data.pressure_hpa, data.variable, data.error, data.hours)


@dataclass(frozen=True, eq=False)
class Candidates:
    """Named deployments in one table: the first `sizes[0]` rows are the first deployment, and so on."""

    names: Sequence[str]
    observations: Observations
    sizes: Array

    def __post_init__(self) -> None:
        if len(self.names) != len(self.sizes) or self.sizes.sum() != len(self.observations) or 0 in self.sizes:
            raise InputError("candidates need one name and at least one datum each, and sizes that sum to the data")

    @classmethod
    def of(cls, deployments: Mapping[str, Observations]) -> "Candidates":
        tables = list(deployments.values())
        sizes = np.array([len(table) for table in tables], dtype=np.int64)
        return cls(list(deployments), with_default_errors(Observations.concatenate(tables)), sizes)

    @classmethod
    def sites(cls, sounding: Sounding, lat: Any, lon: Any) -> "Candidates":
        """One candidate for each position, or for each row of positions, named by its number from 1."""
        count = len(lat)
        table = sounding.at(lat, lon)
        return cls([str(number + 1) for number in range(count)], table, np.full(count, len(table) // max(count, 1)))

    @cached_property
    def starts(self) -> Array:
        """The first row of each deployment, and then the number of rows."""
        return np.append(0, np.cumsum(self.sizes))

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, index: int) -> Observations:
        index = range(len(self))[index]
        return self.observations[self.starts[index] : self.starts[index + 1]]
