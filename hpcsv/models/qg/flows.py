"""Where the streamfunction comes from: an analysis, or the built-in winter."""

from collections.abc import Sequence

import numpy as np

from hpcsv.core.errors import InputError
from hpcsv.core.grid import GRAVITY, Analysis
from hpcsv.core.layout import Array
from hpcsv.models.qg.constants import LEVELS, Constants
from hpcsv.spectral import LinearBalance, SphericalTransform, analyse_scalar, analyse_winds

NOMINAL_HPA = (200.0, 500.0, 800.0)
_NEAR_HPA = 100.0
_BUILT_IN_TRUNCATION = 21

# Latitude, longitude, half-width and half-length in degrees, northward tilt, and m/s on the three levels.
_JETS = (
    (32, 0, 13, np.inf, 0.0, (24, 11, 2)),  # subtropical
    (50, 0, 13, np.inf, 0.0, (8, 7, 4)),  # polar front
    (33, 145, 9, 45, 0.06, (46, 27, 9)),  # Pacific
    (41, 295, 9, 35, 0.22, (26, 19, 9)),  # Atlantic
    (27, 35, 8, 35, 0.04, (20, 9, 0)),  # North African
    (-47, 0, 12, np.inf, 0.0, (25, 18, 11)),  # Southern Ocean
    (-46, 50, 9, 55, -0.05, (13, 10, 6)),  # Indian Ocean
    (-32, 210, 9, 40, -0.08, (12, 6, 1)),  # South Pacific
    (0, 0, 16, np.inf, 0.0, (-3, -4, -5)),  # trade winds
)
# Planetary waves: latitude, zonal wavenumber, longitude of a crest of v, and m/s.
_WAVES = (
    (55, 2, 170, (8, 6, 4)),
    (50, 3, 320, (9, 7, 4)),
    (42, 6, 20, (6, 4, 2)),
    (-52, 3, 100, (6, 5, 3)),
    (-45, 5, 40, (8, 6, 3)),
)


def winter_flow(transform: SphericalTransform, constants: Constants) -> Array:
    """The rotational part of idealised January jets and waves, up to T21 so that it is the same at any above."""
    grid = transform.grid
    lat, lon = grid.lat[grid.rows, None], grid.lon
    u, v = np.zeros((2, *grid.shape(LEVELS)))
    for middle, centre, width, length, tilt, speeds in _JETS:
        angle = np.radians(lon - centre)
        along = np.exp(2 * (np.cos(angle) - 1) / np.radians(length) ** 2)
        across = np.exp(-(((lat - middle - tilt * np.degrees(np.sin(angle))) / width) ** 2))
        u += np.multiply.outer(speeds, along * across)
        v += np.multiply.outer(speeds, along * across * tilt * np.cos(angle))
    for middle, order, crest, speeds in _WAVES:
        v += np.multiply.outer(speeds, np.exp(-(((lat - middle) / 14) ** 2)) * np.cos(order * np.radians(lon - crest)))
    taper = 1 - np.sin(np.radians(lat)) ** 32  # a wind that did not vanish at a pole would be singular there
    n = transform.degree
    vorticity = transform.curl_divergence(u * taper, v * taper)[0] * (n <= _BUILT_IN_TRUNCATION)
    return -constants.radius * vorticity / np.maximum(n * (n + 1), 1)


def check_sources(analysis: object, orography: object, forcing: object) -> None:
    if not isinstance(forcing, bool | Sequence):
        raise InputError("forcing must be True, False or a list of analyses")
    given = [("analysis", analysis), ("orography", orography)]
    for name, source in given + [("forcing", each) for each in (() if isinstance(forcing, bool) else forcing)]:
        if source is not None and not hasattr(source, "field"):
            raise InputError(f"{name} must be opened first, with hpcsv.readers.open_analysis(path)")


def _source(analysis: Analysis) -> str:
    """The variable that gives the flow."""
    if not (analysis.has("u") or analysis.has("v")):
        for variable in ("streamfunction", "vorticity", "z"):
            if analysis.has(variable):
                return variable
    return "u"  # also where there is none, so that the reader says what is missing from which file


def levels_of(analysis: Analysis, otherwise: Sequence[float] = NOMINAL_HPA) -> tuple[float, ...]:
    """The analysis's own levels if it has just three, near the model's."""
    own = analysis.pressures(_source(analysis))
    near = own.size == LEVELS and np.abs(own - NOMINAL_HPA).max() <= _NEAR_HPA
    return tuple(map(float, own if near else otherwise))


def analysed_flow(
    transform: SphericalTransform, constants: Constants, analysis: Analysis, pressures: Sequence[float]
) -> Array:
    """ψ in m²/s, level by harmonic: of the wind, or else in linear balance with the geopotential."""
    source = _source(analysis)
    if source == "u":
        winds = analysis.field("u", pressures), analysis.field("v", pressures)
        return constants.radius * analyse_winds(transform, *winds)[0]
    coefficients = analyse_scalar(transform, analysis.field(source, pressures))
    if source == "z":
        return LinearBalance(transform, constants.rotation).stream(coefficients)
    return (
        -coefficients / constants.wavenumber2(np.maximum(transform.degree, 1))
        if source == "vorticity"
        else coefficients
    )


def orographic_vorticity(transform: SphericalTransform, constants: Constants, orography: Analysis) -> Array:
    """f h / H as coefficients."""
    height = transform.synthesise(analyse_scalar(transform, orography.field("zs"))) / GRAVITY
    coriolis = 2 * constants.rotation * np.sin(np.radians(transform.grid.lat[transform.grid.rows, None]))
    return transform.analyse(coriolis * height / (1e3 * constants.scale_height_km))
