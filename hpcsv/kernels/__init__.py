"""The compiled kernels: one library for each instruction set, chosen when the program runs."""

from hpcsv.kernels.loading import Kernels, aligned, available_kernels, load_kernels, point_to

__all__ = ["Kernels", "aligned", "available_kernels", "load_kernels", "point_to"]
