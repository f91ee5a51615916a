cmake_minimum_required(VERSION 3.18)
project(lorenz96 LANGUAGES Fortran)

if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()

# This must be the MPI that mpi4py uses. To choose, set -DMPI_Fortran_COMPILER=/path/to/mpifort.
find_package(MPI REQUIRED COMPONENTS Fortran)

add_library(lorenz96 MODULE dynamics.f90 interface.f90)
target_link_libraries(lorenz96 PRIVATE MPI::MPI_Fortran)
