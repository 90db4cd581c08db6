"""`--scheduler` gives a local run's results, on a real scheduler whose workers may die."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from streamcast.cli.main import main
from streamcast.evaluation import cluster as product
from tests.support import fleet
from tests.support.cluster import HOST, cluster
from tests.support.ports import free_port

ALONE = '[[sites]]\nid = "{}"\ncapacity_kw = 8200\nstep = "1h"\nwindow = "2d"\n'
QUICK = ("--capacity-kw", "8200", "--window", "2d", "--json")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Two tied sites with their portfolio, and two that stand alone."""
    power = fleet.power_kw()
    power |= {"east": power["north"][::-1], "west": power["south"][::-1]}
    folder = fleet.write_folder(tmp_path_factory.mktemp("fleet") / "farms", power)
    settings = ALONE.format("east") + ALONE.format("west") + fleet.settings_text()
    (folder / "fleet.toml").write_text(settings)
    return folder


@pytest.fixture(scope="module")
def dask(tmp_path_factory):
    with cluster(tmp_path_factory.mktemp("dask")) as running:
        running.workers = [running.add_worker(), running.add_worker()]
        running.wait_for_workers(2)
        yield running


def backtest(folder, out, *flags):
    paths = (folder, "--config", folder / "fleet.toml", "--out", out)
    return main(["backtest", *map(str, paths), "--json", *flags])


def contents(out):
    return {path.name: path.read_bytes() for path in out.iterdir()}


def test_a_fleet_equals_a_local_run_though_a_worker_is_killed(dask, folder, tmp_path, capsys):
    def kill_one_that_writes_results():
        while not run.done():
            for worker in dask.workers:
                if any(worker.home.glob("streamcast-*/north.day-ahead.csv")):
                    worker.kill()
                    return True
            time.sleep(0.02)
        return False

    assert backtest(folder, tmp_path / "here", "--jobs", "1") == 0
    local = capsys.readouterr()
    with ThreadPoolExecutor() as threads:
        run = threads.submit(backtest, folder, tmp_path / "there", "--scheduler", dask.address)
        assert kill_one_that_writes_results()
    assert run.result() == 0
    remote = capsys.readouterr()
    assert remote.out == local.out
    assert remote.err.splitlines()[:-1] == local.err.splitlines()[:-1]
    assert contents(tmp_path / "there") == contents(tmp_path / "here")


@pytest.mark.parametrize(
    "command",
    [("compare", "--models", "new-reference,persistence"), ("tune", "--budget", "4")],
)
def test_compare_and_tune_equal_a_local_run(dask, folder, capsys, command):
    arguments = [*command, str(folder / "west.csv"), *QUICK]
    arguments += ["--final-share", "0.5", "--model", "rvfl"] * (command[0] == "tune")
    assert main([*arguments, "--jobs", "1"]) == 0
    local = capsys.readouterr().out
    assert main([*arguments, "--scheduler", dask.address]) == 0
    assert capsys.readouterr().out == local


def test_a_bad_file_is_named_as_it_is_here(dask, tmp_path, capsys):
    folder = fleet.write_folder(tmp_path / "farms")
    (folder / "south.csv").unlink()
    assert backtest(folder, tmp_path / "out", "--scheduler", dask.address) == 2
    assert f"{folder} has no south.csv" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_a_worker_of_another_version_is_named(folder, tmp_path, capsys):
    (tmp_path / "streamcast").mkdir()
    (tmp_path / "streamcast/__init__.py").write_text('__version__ = "0.1.0"')
    with cluster(tmp_path) as dask:
        dask.add_worker(code=tmp_path)
        dask.wait_for_workers(1)
        assert backtest(folder, tmp_path / "out", "--scheduler", dask.address) == 1
    assert "has streamcast 0.1.0" in capsys.readouterr().err


def test_a_scheduler_that_cannot_be_reached_is_named(folder, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(product, "_CONNECT_SECONDS", 0.5)
    address = f"tcp://{HOST}:{free_port()}"
    assert backtest(folder, tmp_path / "out", "--scheduler", address) == 1
    assert f"cannot reach a Dask scheduler at {address}" in capsys.readouterr().err
    assert backtest(folder, tmp_path / "out", "--scheduler", f"tcp://{HOST}:port") == 2
    assert "an address like" in capsys.readouterr().err
