"""Bringing one stage's files up to date, reusing all the work that belongs to its problem."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcsv.core.checks import require_adjoint
from hpcsv.core.errors import HpcsvError
from hpcsv.core.layout import Array
from hpcsv.core.model import Model
from hpcsv.core.norm import Norm
from hpcsv.core.parallel import on_root, tell
from hpcsv.job.identity import changes, describe_problem, vector_layouts
from hpcsv.job.progress import Progress
from hpcsv.job.supervision import Supervisor
from hpcsv.singular.problem import Problem, Solution
from hpcsv.singular.stage import Stage
from hpcsv.storage.checkpoint import Checkpoint, Origin, checkpoint_path, remove_checkpoint
from hpcsv.storage.files import read_rows
from hpcsv.storage.folder import progress_path, shelve, shelve_copy
from hpcsv.storage.results import Header, read_header, read_solution, result_path, write_result


@dataclass(frozen=True, eq=False)
class StageRun:
    """One stage on the communicator of `model`. The stages that it is orthogonal to are finished."""

    model: Model
    norm: Norm
    stage: Stage
    output: Path

    @property
    def _path(self) -> Path:
        return result_path(self.output, self.stage.name)

    def _header(self, name: str) -> Header | None:
        return on_root(self.model.layout.comm, lambda: read_header(result_path(self.output, name)))

    def _tell(self, message: str) -> None:
        tell(self.model.layout.comm, f"{self.stage.name}: {message}")

    def problem(self) -> dict[str, Any]:
        parents = {name: header for name in self.stage.orthogonal_to if (header := self._header(name))}
        return describe_problem(self.model, self.norm, self.stage, parents)

    def is_done(self) -> bool:
        header = self._header(self.stage.name)
        if header is None or changes(header.problem, self.problem(), self.model):
            return False
        return header.usable(self.stage.tolerance) >= max(self.stage.count, header.delivered) and header.complete

    def compute(
        self, attributes: Mapping[str, Any], alone: bool, interruption: Callable[[], HpcsvError | None]
    ) -> str | None:
        """Solve and store the stage. Returns the reason if too few vectors converged."""
        comm, name, description = self.model.layout.comm, self.stage.name, self.problem()
        header, checkpoint = self._header(name), Checkpoint(comm, checkpoint_path(self.output, name))
        stored = [each.problem for each in (header, checkpoint.origin) if each is not None]
        changed = next(filter(None, (changes(old, description, self.model) for old in stored)), None)
        header, origin = (None, None) if changed else (header, checkpoint.origin)

        layouts = vector_layouts(self.model, self.norm)
        stage = replace(self.stage, count=max(self.stage.count, header.delivered if header else 0))
        kept = header.usable(stage.tolerance) if header else 0
        old = read_solution(self._path, layouts) if header else None
        control = old.solved.control if old else np.empty((0, layouts["control"].local_size))
        resumed = origin is not None and origin.deflated <= kept
        if origin is None or not resumed:
            origin = Origin(description, min(kept, stage.count - 1), header.integrations if header else 0)
        earlier = [
            read_rows(result_path(self.output, parent), "control", layouts["control"]) for parent in stage.orthogonal_to
        ]
        problem = Problem(self.model, self.norm, stage, np.vstack([control[:0], *earlier]), control[: origin.deflated])
        require_adjoint(self.model, problem.growth)

        # Only now, so that a job with a mistake in it moves nothing.
        if changed:
            shelf = on_root(comm, lambda: shelve(self.output, name))
            self._tell(f"the problem changed ({'; '.join(changed)}), so it starts anew. The old files are in {shelf}")
        if not resumed:
            on_root(comm, lambda: remove_checkpoint(checkpoint_path(self.output, name)))
            checkpoint = Checkpoint(comm, checkpoint_path(self.output, name))
        checkpoint.restore(problem.journals)
        self._announce(stage, problem.integrations, origin.deflated)

        history = _longer(checkpoint.history, header.history if header else checkpoint.history)
        progress, record = Progress(name, stage.count, alone), progress_path(self.output, name)
        supervisor = Supervisor(comm, problem, checkpoint, origin, history, progress, record, interruption)
        solution = problem.solve(old.leading(kept) if old else None, supervisor.note_converged)
        supervisor.converged = len(solution.solved)
        supervisor.finish()
        if header and kept < header.delivered:
            if solution.shortfall:
                return f"the stored vectors stay, as {solution.shortfall}"
            shelf = on_root(comm, lambda: shelve_copy(self.output, name))
            self._tell(f"the less accurate result is in {shelf}")
        figures = {
            **attributes,
            "problem": header.problem if header else description,
            "complete": solution.shortfall is None,
            "delivered": kept if solution.shortfall else stage.count,
            "integrations": supervisor.integrations,
            "seconds": supervisor.seconds,
            "orthonormality": problem.orthonormality(solution.vectors.control),
            "solver": problem.solver,
            **{key: getattr(stage, key) for key in ("name", "count", "method", "tolerance")},
        }
        write_result(self._path, solution, layouts, supervisor.history, figures)
        return self._conclude(stage, solution)

    def _announce(self, stage: Stage, restored: int, deflated: int) -> None:
        ranks = self.model.layout.comm.size
        message = f"{stage.count} vectors of {self.model.layout.size} unknowns on {ranks} rank{'s' * (ranks > 1)}"
        if restored:
            message += f", continuing from {restored} stored integrations"
        if deflated:
            message += f", by deflation of the first {deflated}, whose checkpoint is gone"
        self._tell(message)

    def _conclude(self, stage: Stage, solution: Solution) -> str | None:
        if dropped := len(solution.solved) - len(solution.vectors):
            others = ", ".join(stage.orthogonal_to)
            self._tell(
                f"{dropped} of {len(solution.solved)} vectors project to nothing beside {others}, and are left out"
            )
        if solution.shortfall is None:
            return None
        return (
            f"only {len(solution.solved)} of {stage.count} vectors converged, and they are kept; {solution.shortfall}"
        )


def _longer(first: Array, second: Array) -> Array:
    """The convergence history that reaches further."""
    return max(first, second, key=lambda history: history[-1, 0] if len(history) else -1)
