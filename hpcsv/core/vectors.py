"""A set of singular vectors."""

from dataclasses import dataclass

from hpcsv.core.layout import Array


@dataclass(frozen=True, eq=False)
class SingularVectors:
    """Solutions of MᵀPᵀEPM v = σ² A⁻¹ v, largest first. Each row is this rank's part of one vector."""

    singular_values: Array
    residuals: Array
    """|MᵀPᵀEPM v − σ²A⁻¹v| in the norm of A, over σ²."""
    initial: Array
    """v, orthonormal in A⁻¹."""
    evolved: Array
    """Mv, over the whole domain and not rescaled: its energy in the region is σ²."""
    control: Array
    """χ with v = Lχ; see `Norm`."""
    integrations: int = 0
    """The tangent-linear plus adjoint runs that it took."""

    def __len__(self) -> int:
        return len(self.singular_values)

    def leading(self, count: int) -> "SingularVectors":
        arrays = (self.singular_values, self.residuals, self.initial, self.evolved, self.control)
        values, residuals, initial, evolved, control = (array[:count] for array in arrays)
        return SingularVectors(values, residuals, initial, evolved, control, self.integrations)
