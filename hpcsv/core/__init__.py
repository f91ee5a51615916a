"""The model protocol, distributed vectors and operators, MPI helpers and errors."""
