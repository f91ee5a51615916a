! Lorenz (1996): dx(i)/dt = (x(i+1) - x(i-2)) x(i-1) - x(i) + F on a ring, by fourth-order Runge-Kutta.
! Each rank holds a block of the ring, and takes a halo of two points from each neighbour.
module lorenz96_dynamics
  use, intrinsic :: iso_c_binding, only: dp => c_double
  use mpi_f08
  implicit none
  private
  public :: dp, ring, split_ring, step, tangent_step, adjoint_step

  real(dp), parameter :: reach(4) = [0.5_dp, 0.5_dp, 1.0_dp, 0.0_dp]  ! from each stage to the next
  real(dp), parameter :: share(4) = [1, 2, 2, 1] / 6.0_dp

  type :: ring
    type(MPI_Comm) :: comm
    integer :: size, first, n  ! all points, those before this rank's, and this rank's
    integer :: west, east
    real(dp) :: forcing
  end type

contains

  ! A block must be as wide as a halo, so ranks beyond size / 2 stay idle.
  function split_ring(comm, size, forcing) result(r)
    type(MPI_Comm), intent(in) :: comm
    integer, intent(in) :: size
    real(dp), intent(in) :: forcing
    type(ring) :: r
    integer :: rank, working

    call MPI_Comm_rank(comm, rank)
    call MPI_Comm_size(comm, working)
    working = min(working, size / 2)
    r = ring(comm, size, size, 0, modulo(rank - 1, working), modulo(rank + 1, working), forcing)
    if (rank < working) then
      r%first = rank * (size / working) + min(rank, mod(size, working))
      r%n = size / working + merge(1, 0, rank < mod(size, working))
    end if
  end function

  subroutine add_halo(r, x, wide)
    type(ring), intent(in) :: r
    real(dp), intent(in) :: x(r%n)
    real(dp), intent(out) :: wide(-1:r%n + 2)

    wide(1:r%n) = x
    if (r%n == 0) return
    call MPI_Sendrecv(x(r%n - 1:), 2, MPI_DOUBLE_PRECISION, r%east, 1, &
                      wide(:0), 2, MPI_DOUBLE_PRECISION, r%west, 1, r%comm, MPI_STATUS_IGNORE)
    call MPI_Sendrecv(x(:2), 2, MPI_DOUBLE_PRECISION, r%west, 2, &
                      wide(r%n + 1:), 2, MPI_DOUBLE_PRECISION, r%east, 2, r%comm, MPI_STATUS_IGNORE)
  end subroutine

  ! The transpose of add_halo: halo values travel back, and add to the points that they were copies of.
  subroutine fold_halo(r, wide, x)
    type(ring), intent(in) :: r
    real(dp), intent(in) :: wide(-1:r%n + 2)
    real(dp), intent(out) :: x(r%n)
    real(dp) :: from_east(2), from_west(2)

    x = wide(1:r%n)
    if (r%n == 0) return
    call MPI_Sendrecv(wide(:0), 2, MPI_DOUBLE_PRECISION, r%west, 3, &
                      from_east, 2, MPI_DOUBLE_PRECISION, r%east, 3, r%comm, MPI_STATUS_IGNORE)
    call MPI_Sendrecv(wide(r%n + 1:), 2, MPI_DOUBLE_PRECISION, r%east, 4, &
                      from_west, 2, MPI_DOUBLE_PRECISION, r%west, 4, r%comm, MPI_STATUS_IGNORE)
    x(r%n - 1:) = x(r%n - 1:) + from_east
    x(:2) = x(:2) + from_west
  end subroutine

  ! One step. `stages` gets the four states, with their halos, at which the tendency was taken.
  subroutine step(r, dt, x, stages)
    type(ring), intent(in) :: r
    real(dp), intent(in) :: dt
    real(dp), intent(inout) :: x(r%n)
    real(dp), intent(out) :: stages(-1:r%n + 2, 4)
    real(dp) :: start(r%n), stage(r%n), rate(r%n)
    integer :: n, s

    n = r%n
    start = x
    stage = x
    do s = 1, 4
      call add_halo(r, stage, stages(:, s))
      rate = (stages(2:n + 1, s) - stages(-1:n - 2, s)) * stages(0:n - 1, s) - stage + r%forcing
      x = x + dt * share(s) * rate
      stage = start + dt * reach(s) * rate
    end do
  end subroutine

  subroutine tangent_step(r, dt, x, stages)
    type(ring), intent(in) :: r
    real(dp), intent(in) :: dt, stages(-1:r%n + 2, 4)
    real(dp), intent(inout) :: x(r%n)
    real(dp) :: start(r%n), stage(r%n), rate(r%n), wide(-1:r%n + 2)
    integer :: n, s

    n = r%n
    start = x
    stage = x
    do s = 1, 4
      call add_halo(r, stage, wide)
      rate = (wide(2:n + 1) - wide(-1:n - 2)) * stages(0:n - 1, s) &
             + (stages(2:n + 1, s) - stages(-1:n - 2, s)) * wide(0:n - 1) - stage
      x = x + dt * share(s) * rate
      stage = start + dt * reach(s) * rate
    end do
  end subroutine

  ! The transpose of tangent_step, line by line and backwards.
  subroutine adjoint_step(r, dt, y, stages)
    type(ring), intent(in) :: r
    real(dp), intent(in) :: dt, stages(-1:r%n + 2, 4)
    real(dp), intent(inout) :: y(r%n)
    real(dp) :: start(r%n), stage(r%n), rate(r%n), wide(-1:r%n + 2)
    integer :: n, s

    n = r%n
    start = 0
    stage = 0
    do s = 4, 1, -1
      rate = dt * (share(s) * y + reach(s) * stage)
      wide = 0
      wide(1:n) = -rate
      wide(2:n + 1) = wide(2:n + 1) + rate * stages(0:n - 1, s)
      wide(-1:n - 2) = wide(-1:n - 2) - rate * stages(0:n - 1, s)
      wide(0:n - 1) = wide(0:n - 1) + rate * (stages(2:n + 1, s) - stages(-1:n - 2, s))
      call fold_halo(r, wide, stage)
      start = start + stage
    end do
    y = y + start
  end subroutine

end module
