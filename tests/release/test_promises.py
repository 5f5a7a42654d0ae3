"""What the releases offered keeps working, and what they saved keeps opening."""

import inspect
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxmse
from jaxmse._cli.main import main

HERE = Path(__file__).parent
INTERFACE = json.loads((HERE / "interface.json").read_text())
CATALOGUE = np.genfromtxt(HERE / "events_v1.csv", delimiter=",", names=True)


@pytest.mark.parametrize("name", INTERFACE["names"])
def test_name_keeps_its_arguments_and_members(name):
    module, own_name = jaxmse.admm if name.startswith("admm.") else jaxmse, name.removeprefix("admm.")
    value, old = getattr(module, own_name), INTERFACE["names"][name]
    assert own_name in module.__all__
    fields = vars(jaxmse.load_survey(HERE / "survey_v1.npz")) if name == "Survey" else {}
    fields = {*fields, *getattr(value, "__dataclass_fields__", ())}
    assert [
        member for member in old.get("members", ()) if not hasattr(value, member) and member not in fields
    ] == []
    if old["parameters"] is not None:
        now = inspect.signature(value).parameters
        for place, (argument, kind, required) in enumerate(old["parameters"]):
            assert argument in now and (
                required or "VAR" in kind or now[argument].default is not inspect.Parameter.empty
            )
            assert kind != "POSITIONAL_OR_KEYWORD" or (list(now)[place], now[argument].kind.name) == (
                argument,
                kind,
            )
        added = [now[argument] for argument in now.keys() - {row[0] for row in old["parameters"]}]
        assert all(one.default is not one.empty or "VAR" in one.kind.name for one in added)


@pytest.mark.parametrize("command", INTERFACE["flags"])
def test_command_keeps_its_flags(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert set(INTERFACE["flags"][command]) <= set(capsys.readouterr().out.replace(",", " ").split())


def test_model_and_survey_open_and_give_the_catalogue():
    survey = jaxmse.load_survey(HERE / "survey_v1.npz", model=jaxmse.read_model(HERE / "model_v1.npz"))
    table = jaxmse.locate(jaxmse.read_recording(HERE / "recording.npz"), survey).table()
    assert list(table)[: len(CATALOGUE.dtype.names)] == list(CATALOGUE.dtype.names)
    for column, within in ("x_m", 2), ("z_m", 5), ("time_s", 0.005), ("amplitude", 1500):
        assert table[column] == pytest.approx(CATALOGUE[column], abs=within)


def test_second_format_of_result_opens_whole(tmp_path):
    result, table = jaxmse.load_result(HERE / "result_v2"), HERE / "result_v2" / "events.csv"
    result.save(tmp_path)
    reopened = jaxmse.load_result(tmp_path)
    written = np.genfromtxt(table, delimiter=",", names=True)
    for name in written.dtype.names:
        assert reopened.table()[name] == pytest.approx(
            written[name], rel=1e-9, abs=5e-4 * name.endswith("_m")
        )
    terms = (
        np.genfromtxt(folder / "station_terms.csv", delimiter=",") for folder in (tmp_path, table.parent)
    )
    assert np.allclose(*terms, rtol=1e-9, atol=0, equal_nan=True)
    assert result.events.probability is None and len(result.events) == 2


@pytest.mark.parametrize(
    ("version", "options"),
    [(1, {}), (1, {"update_velocity": True, "max_iterations": 2}), (2, {}), (3, {}), (4, {})],
)
def test_windows_of_an_unfinished_run_are_used(version, options, tmp_path):
    shutil.copytree(HERE / f"windows_v{version}", tmp_path / "windows")
    recording, survey, searched = (
        jaxmse.read_recording(HERE / "recording.npz"),
        jaxmse.load_survey(HERE / "survey_v1.npz"),
        [],
    )
    result = jaxmse.locate(
        recording, survey, checkpoint=tmp_path / "windows", callback=searched.append, **options
    )
    assert not searched and result.events.positions[:, 0] == pytest.approx(
        CATALOGUE["x_m"], abs=2 if options or version > 1 else 1e-3
    )
    result.save(tmp_path / "out")
    assert jaxmse.load_result(tmp_path / "out").table() == result.table()


@pytest.mark.parametrize("version", [3, 4])
def test_later_formats_of_result_open_whole(version, tmp_path):
    stored = HERE / f"result_v{version}"
    jaxmse.load_result(stored).save(tmp_path)
    for name in "events.csv", "arrivals.csv", "station_terms.csv":
        old, new = (np.genfromtxt(folder / name, delimiter=",", names=True) for folder in (stored, tmp_path))
        for column in old.dtype.names:
            assert new[column] == pytest.approx(old[column], nan_ok=True)
    model = jaxmse.read_model(stored / "velocity.npz")
    assert model.velocity[:, 0, 0] == pytest.approx([3500, 3700, 3900, 4100, 4300])
    assert model.velocity == pytest.approx(1.75 * model.vs) and model.origin == (-750, -750, 0)


@pytest.mark.slow
def test_saved_settings_repeat_their_run_with_its_ray_tables(tmp_path):
    assert (
        main(["locate", "--config", str(HERE / "result_v3" / "settings.toml"), "--out", str(tmp_path)]) == 0
    )
    old, new = (jaxmse.load_result(folder).events for folder in (HERE / "result_v3", tmp_path))
    assert new.positions == pytest.approx(old.positions, abs=15)
