"""Export and evaluate on a Dask cluster on loopback."""

import pytest
from distributed import LocalCluster

from firmware_py.bundle import read_files
from firmware_py.errors import PirdError
from tests.servers import LOOPBACK, free_port
from tests.support import command
from tests.traffic import write_buses
from training.learning import cluster
from training.simulator import attack, drive

pytestmark = pytest.mark.slow


@pytest.mark.long
def test_a_cluster_gives_the_same_bundle_and_the_same_evaluation(tmp_path):
    for seed in (1, 2):
        write_buses(tmp_path / f"{seed}.log", can0=drive(seed, 30))
    write_buses(tmp_path / "3.log", can0=attack(drive(3, 20), "inject", 9)[0])
    said = []
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host=LOOPBACK, dashboard_address=f"{LOOPBACK}:0"
    ) as dask:
        for out, flags in (("here", []), ("there", ["--scheduler", dask.scheduler_address])):
            done = command(
                "export", "--benign", "1.log", "2.log", "--out", out, *flags, cwd=tmp_path
            )
            assert done.returncode == 0, done.stderr
            words = ["evaluate", "--bundle", "here", "2.log", "3.log", *flags]
            said.append(command("training", *words, cwd=tmp_path).stdout)
        assert dask.scheduler.n_tasks >= 4
    assert read_files(tmp_path / "here") == read_files(tmp_path / "there")
    assert said[0] == said[1]
    assert "0x0C0" in said[0]


def test_a_scheduler_that_is_not_there_is_an_error(monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_S", 0.2)
    address = f"tcp://{LOOPBACK}:{free_port()}"
    with pytest.raises(PirdError, match="no Dask scheduler"), cluster.using(address, [], False):
        pass
