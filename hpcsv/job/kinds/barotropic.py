"""`kind = "barotropic"`: the doubly periodic β-plane model."""

from dataclasses import asdict, dataclass

from hpcsv.core.model import Model
from hpcsv.core.parallel import Comm
from hpcsv.models.barotropic import BETA, Barotropic, check_options


@dataclass(frozen=True)
class Settings:
    truncation: int = 21
    time_step: float | None = None
    beta: float = BETA
    relaxation_days: float = 2.0
    diffusion_hours: float = 6.0
    spin_up_days: float = 5.0
    spin_up_truncation: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        check_options(**{key: value for key, value in asdict(self).items() if key != "beta"})


def build(settings: Settings, comm: Comm) -> Model:
    return Barotropic(comm, **asdict(settings))
