"""The model protocol, distributed vectors and operators, MPI helpers and errors."""

from hpcsv.core.process import prepare_rank

prepare_rank()
