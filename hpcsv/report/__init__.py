"""Figures of results. Matplotlib is loaded when the first figure is made."""

from hpcsv.report.figure import new_figure
from hpcsv.report.maps import Map, draw_map

__all__ = ["Map", "draw_map", "new_figure"]
