import sys

import h5py
import numpy as np
import pytest

from hpcsv.core.errors import InputError
from hpcsv.job.kinds import custom
from tests.support import command

MODULE = """
import numpy as np
from hpcsv.models import ArrayModel

number = 3

def build(comm, gains, Scale=1.0):
    gain = Scale * np.loadtxt(gains)
    return ArrayModel(
        lambda x, hours: gain * np.roll(x, 1),
        np.zeros(gain.size),
        tangent=lambda state, x, hours: gain * np.roll(x, 1),
        adjoint=lambda state, y, hours: np.roll(gain * y, -1),
        comm=comm,
    )

def serial(): pass
def nothing(comm): pass

def whole_state(comm):
    model = build(comm, "gains.txt")
    model.initial_state = np.zeros(3)
    return model
"""
JOB = """
output = "out"
[model]
kind = "My_Jet:build"
gains = "gains.txt"
scale = 2
[[stage]]
name = "day"
count = 2
hours = 24
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "My_Jet.py").write_text(MODULE)
    (tmp_path / "job.toml").write_text(JOB)
    np.savetxt(tmp_path / "gains.txt", np.arange(1, 11))
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield tmp_path
    sys.modules.pop("My_Jet", None)


def test_a_model_beside_the_job_runs_and_its_changes_are_noticed(folder):
    def run(ranks):
        done = command(ranks, "run", folder / "job.toml")
        with h5py.File(folder / "out" / "day.h5") as file:
            return file["singular_values"][:], done.stdout + done.stderr

    assert run(2)[0] == pytest.approx([20, 18])
    written = (folder / "out" / "day.h5").read_bytes()
    (folder / "My_Jet.py").write_text("# only a comment\n" + MODULE)
    run(1)
    assert (folder / "out" / "day.h5").read_bytes() == written

    (folder / "My_Jet.py").write_text(MODULE.replace("Scale * np", "3 * Scale * np"))
    values, said = run(1)
    assert values == pytest.approx([60, 54]) and "changed" in said
    assert any(path.read_bytes() == written for path in (folder / "out").rglob("*.h5"))
    np.savetxt(folder / "gains.txt", np.arange(2, 12))
    assert run(1)[0] == pytest.approx([66, 60])


def test_imported_code_counts_and_is_reloaded_within_one_process(folder, comm):
    (folder / "jet_parts").mkdir()
    (folder / "jet_parts" / "__init__.py").write_text("from .sizes import FACTOR")
    (folder / "unrelated.py").write_text("")
    (folder / "My_Jet.py").write_text("from jet_parts import FACTOR" + MODULE.replace("Scale *", "FACTOR *"))
    identities = []
    for factor in (2, 30):
        (folder / "jet_parts" / "sizes.py").write_text(f"FACTOR = {factor}")
        model = custom.build(custom.read("My_Jet:build", {"gains": "gains.txt"}, folder), comm)
        assert model.forecast(np.ones(10), 1)[0] == factor
        identities.append(model.identity)
    old, new = (identity["code"] for identity in identities)
    assert set(new) == {"My_Jet", "jet_parts", "jet_parts.sizes"}
    assert [name for name in new if new[name] != old[name]] == ["jet_parts.sizes"]

    moved = folder.rename(folder.with_name(folder.name + "-moved"))
    assert (
        custom.build(custom.read("My_Jet:build", {"gains": str(moved / "gains.txt")}, moved), comm).identity
        == identities[1]
    )


def test_a_wrong_adjoint_stops_the_job_before_it_solves(folder):
    (folder / "My_Jet.py").write_text(MODULE.replace("gain * y, -1", "gain * y, 1"))
    errors = command(2, "run", folder / "job.toml", status=2).stderr
    assert errors.count("the adjoint is wrong") == 1 and "Traceback" not in errors
    assert not list(folder.rglob("*.h5"))


@pytest.mark.parametrize(
    ("kind", "keys", "message"),
    [
        ("My_Jet.py:build", {}, "must name a module and a function"),
        ("My_Jet:", {}, "must name a module and a function"),
        ("absent.jet:build", {}, "no module 'absent.jet': put it in"),
        ("needy:build", {}, "cannot be imported .No module named 'absent'"),
        ("broken:build", {}, "broken.py, line 1"),
        ("json:build", {}, "json.py is hidden by"),
        ("My_Jet:biuld", {}, "did you mean 'build'"),
        ("My_Jet:number", {}, "must be a function or class"),
        ("My_Jet:serial", {}, "must take the communicator"),
        ("My_Jet:build", {"gain": "x"}, "the key 'gain'; did you mean 'gains'"),
        ("My_Jet:build", {}, "missing a required argument: 'gains'"),
        ("My_Jet:nothing", {}, "returned a NoneType that lacks layout"),
        ("My_Jet:whole_state", {}, "give each rank its own part"),
    ],
)
def test_bad_input_names_its_cause(folder, comm, kind, keys, message):
    for name, text in {"needy": "import absent", "broken": "def (", "json": ""}.items():
        (folder / f"{name}.py").write_text(text)
    with pytest.raises(InputError, match=message):
        custom.build(custom.read(kind, keys, folder), comm)
