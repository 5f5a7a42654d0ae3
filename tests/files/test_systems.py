"""What shells, file systems and other processes do to a run."""

import os
import shutil
import subprocess
import sys
import warnings

import analytic
import fieldfiles
import month
import pytest

import jaxmse
from jaxmse._cli.main import main
from jaxmse._solvers import compiling

FLAGS = ["--velocity", "2000", "--depth", "100", "300", "--band", "5", "35", "--quiet"]


@pytest.mark.parametrize("name", ["events.csv", "arrivals.csv", "summary.png"])
def test_file_that_another_program_has_locked_costs_nothing(name, tmp_path, monkeypatch):
    month.made_up(2, 4, 60).save(tmp_path)
    before, rename = {path.name: path.read_bytes() for path in tmp_path.iterdir()}, os.rename

    def unless_locked(old, new):
        if os.fspath(old) == str(tmp_path / name):
            raise PermissionError(13, "The file is being used by another process")
        rename(old, new)

    monkeypatch.setattr(os, "rename", unless_locked)
    with pytest.raises(jaxmse.InputError, match=f"{name} cannot be replaced"):
        month.made_up(3, 4, 60).save(tmp_path, overwrite=True)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.skipif(sys.platform != "linux", reason="other systems' names are always Unicode")
def test_folder_with_each_a_pattern_and_names_that_are_not_utf_8(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    odd, recording = os.fsdecode(b"st\xf6\xf0"), analytic.recording(noise=0.02)
    (tmp_path / "data").mkdir()
    fieldfiles.make_stream(recording.traces, analytic.DT).write("data/first.mseed")
    shutil.copy("data/first.mseed", f"data/{odd}.mseed")
    shutil.move(
        fieldfiles.write_segy(tmp_path / "a.sgy", recording.traces, analytic.DT, analytic.RECEIVERS),
        f"{odd}.sgy",
    )
    stations = str(fieldfiles.write_stations(tmp_path / f"data/{odd}.csv", analytic.RECEIVERS))
    assert main(["locate", "data", "--each", "--stations", stations, *FLAGS, "--out", "each"]) == 0
    assert sorted(os.listdir("each")) == ["first", odd]
    assert main(["locate", "--config", f"each/{odd}/settings.toml", "--out", "again", "--quiet"]) == 0
    assert jaxmse.load_result("again").table() == jaxmse.load_result("each/first").table()
    assert main(["report", f"each/{odd}"]) == 0
    assert jaxmse.read_recording("data/st*.mseed", stations=stations).traces.shape == recording.traces.shape
    assert jaxmse.read_recording(f"{odd}.sgy").traces.shape == recording.traces.shape


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (["--memory", "nan"], "--memory is nan"),
        (["--dt", "-1"], "--dt is -1"),
        (["--datum", "nan"], "--datum is nan"),
        (["b*.sac"], "none matches"),
    ],
)
def test_flag_that_means_nothing_is_refused(words, said, tmp_path, capsys):
    assert main(["locate", "a.mseed", *words, *FLAGS, "--out", str(tmp_path / "out")]) == 2
    assert said in capsys.readouterr().err


def test_this_jax_has_every_compiler_option():
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        assert len(compiling._options.__wrapped__()) == len(compiling.SMALL)


@pytest.mark.slow
def test_processes_load_dascore_at_once_on_a_fresh_machine_and_after_a_cache_was_cut_short(tmp_path):
    script = (
        "from jaxmse._files.waveforms.dascore import load_dascore; load_dascore().get_quantity('strain/s')"
    )
    for count in 3, 1:
        own = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
        processes = [subprocess.Popen([sys.executable, "-c", script], env=own) for _ in range(count)]
        assert [process.wait() for process in processes] == [0] * count
        assert [path.write_bytes(b"") for path in tmp_path.glob("pint/*.pickle")]


@pytest.mark.slow
def test_compiled_program_that_was_cut_short_is_written_again(tmp_path):
    script = "import jax; from jaxmse._cli import process; process.keep_compiled_programs(); "
    script += "jax.jit(lambda x: 2 * x)(1.0)"
    own = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", script], env=own, check=True)
    (program,) = tmp_path.glob("*lambda*-cache")
    program.write_bytes(program.read_bytes()[:99])
    assert not subprocess.run([sys.executable, "-c", script], env=own, check=True, capture_output=True).stderr
    assert program.stat().st_size > 99
