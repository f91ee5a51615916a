"""Seeing results: NetCDF fields, figures and the HTML page. Matplotlib is loaded when the first figure is made."""

from hpcsv.report.export import export_vectors
from hpcsv.report.figure import new_figure
from hpcsv.report.maps import Map, draw_map
from hpcsv.report.writing import write_report

__all__ = ["Map", "draw_map", "export_vectors", "new_figure", "write_report"]
