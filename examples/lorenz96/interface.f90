! The functions of hpcsv_model.h for the Lorenz-96 model. Copy this file to wrap a Fortran model of your own.
module lorenz96_interface
  use, intrinsic :: iso_c_binding
  use mpi_f08, only: MPI_Comm
  use lorenz96_dynamics
  implicit none

  real(dp), parameter :: hours_per_unit = 120, longest_step = 3, pi = acos(-1.0_dp)
  integer(c_int), parameter :: bad_options = 1, no_memory = 2

  type :: path
    real(dp) :: dt
    real(dp), allocatable :: stages(:, :, :)  ! point, Runge-Kutta stage, step
  end type

contains

  integer(c_int) function hpcsv_interface_version() bind(c)
    hpcsv_interface_version = 1
  end function

  integer(c_int) function hpcsv_create(comm, options, model, local_size) result(status) bind(c)
    integer(c_int), value :: comm
    character(kind=c_char), intent(in) :: options(*)
    type(c_ptr), intent(out) :: model
    integer(c_int64_t), intent(out) :: local_size
    type(ring), pointer :: r
    character(:), allocatable :: text
    integer :: size, i
    real(dp) :: forcing
    namelist /keys/ size, forcing

    size = 40
    forcing = 8
    text = '&keys '
    i = 1
    do while (options(i) /= c_null_char)
      text = text // options(i)
      i = i + 1
    end do
    text = text // ' /'
    read (text, nml=keys, iostat=status)
    if (status /= 0 .or. size < 4) then
      status = bad_options
      return
    end if
    allocate (r, source=split_ring(MPI_Comm(comm), size, forcing))
    model = c_loc(r)
    local_size = r%n
  end function

  integer(c_int) function hpcsv_describe(model, state, weights, indices) result(status) bind(c)
    type(c_ptr), value :: model
    real(dp), intent(inout) :: state(*), weights(*)
    integer(c_int64_t), intent(inout) :: indices(*)
    type(ring), pointer :: r
    real(dp) :: angle
    integer :: i

    call c_f_pointer(model, r)
    do i = 1, r%n
      indices(i) = r%first + i - 1
      angle = 2 * pi * indices(i) / r%size
      state(i) = r%forcing / 4 + 4 * sin(7 * angle) + 2 * cos(3 * angle + 1)  ! two travelling waves
      weights(i) = 0.5_dp
    end do
    status = 0
  end function

  ! The ring is a circle of latitude, so regions may limit the longitude.
  integer(c_int) function hpcsv_positions(model, lat, lon, pressure_hpa) result(status) bind(c)
    type(c_ptr), value :: model
    real(dp), intent(inout) :: lat(*), lon(*), pressure_hpa(*)
    type(ring), pointer :: r
    integer :: i

    call c_f_pointer(model, r)
    lat(:r%n) = 45
    lon(:r%n) = [(360.0_dp * (r%first + i) / r%size, i=0, r%n - 1)]
    pressure_hpa(:r%n) = 500
    status = 0
  end function

  integer(c_int) function hpcsv_forecast(model, hours, state) result(status) bind(c)
    type(c_ptr), value :: model
    real(dp), value :: hours
    real(dp), intent(inout) :: state(*)
    type(ring), pointer :: r
    real(dp), allocatable :: stages(:, :)
    integer :: k

    call c_f_pointer(model, r)
    allocate (stages(r%n + 4, 4))
    do k = 1, steps_in(hours)
      call step(r, hours / steps_in(hours) / hours_per_unit, state, stages)
    end do
    status = 0
  end function

  integer(c_int) function hpcsv_linearise(model, hours, state, trajectory) result(status) bind(c)
    use mpi_f08, only: MPI_Allreduce, MPI_IN_PLACE, MPI_INTEGER, MPI_MAX
    type(c_ptr), value :: model
    real(dp), value :: hours
    real(dp), intent(in) :: state(*)
    type(c_ptr), intent(out) :: trajectory
    type(ring), pointer :: r
    type(path), pointer :: p
    real(dp), allocatable :: x(:)
    integer :: k

    call c_f_pointer(model, r)
    allocate (p)
    allocate (p%stages(r%n + 4, 4, steps_in(hours)), stat=status)
    ! All ranks must give up together, or the others would wait for this one's halo.
    status = merge(no_memory, 0, status /= 0)
    call MPI_Allreduce(MPI_IN_PLACE, status, 1, MPI_INTEGER, MPI_MAX, r%comm)
    if (status /= 0) then
      deallocate (p)
      return
    end if
    p%dt = hours / steps_in(hours) / hours_per_unit
    allocate (x, source=state(:r%n))
    do k = 1, size(p%stages, 3)
      call step(r, p%dt, x, p%stages(:, :, k))
    end do
    trajectory = c_loc(p)
  end function

  integer(c_int) function hpcsv_tangent(model, trajectory, x) result(status) bind(c)
    type(c_ptr), value :: model, trajectory
    real(dp), intent(inout) :: x(*)
    type(ring), pointer :: r
    type(path), pointer :: p
    integer :: k

    call c_f_pointer(model, r)
    call c_f_pointer(trajectory, p)
    do k = 1, size(p%stages, 3)
      call tangent_step(r, p%dt, x, p%stages(:, :, k))
    end do
    status = 0
  end function

  integer(c_int) function hpcsv_adjoint(model, trajectory, y) result(status) bind(c)
    type(c_ptr), value :: model, trajectory
    real(dp), intent(inout) :: y(*)
    type(ring), pointer :: r
    type(path), pointer :: p
    integer :: k

    call c_f_pointer(model, r)
    call c_f_pointer(trajectory, p)
    do k = size(p%stages, 3), 1, -1
      call adjoint_step(r, p%dt, y, p%stages(:, :, k))
    end do
    status = 0
  end function

  subroutine hpcsv_release(trajectory) bind(c)
    type(c_ptr), value :: trajectory
    type(path), pointer :: p

    call c_f_pointer(trajectory, p)
    deallocate (p)
  end subroutine

  subroutine hpcsv_destroy(model) bind(c)
    type(c_ptr), value :: model
    type(ring), pointer :: r

    call c_f_pointer(model, r)
    deallocate (r)
  end subroutine

  type(c_ptr) function hpcsv_explain(status) bind(c)
    integer(c_int), value :: status
    character(kind=c_char, len=80), target, save :: text

    text = 'the keys are size, a whole number from 4, and forcing, a number' // c_null_char
    if (status == no_memory) text = 'the trajectory does not fit in memory: use more nodes' // c_null_char
    hpcsv_explain = c_loc(text)
  end function

  integer function steps_in(hours)
    real(dp), intent(in) :: hours

    steps_in = max(1, ceiling(abs(hours) / longest_step))
  end function

end module
