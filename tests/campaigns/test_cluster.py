"""Sweeps as real processes: on Dask, with workers lost, and killed."""

import json
import os
import pickle
import random
import signal
import socket
import ssl
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from functools import partial

import psutil
import pytest

from testbed import TestbedError
from testbed.sweep import cluster
from testbed.sweep.cluster import Where, open_pool
from tests.campaigns.sweeps import read_csv, resume, started, sweep, tables, wait_for
from tests.faults.processes import flags
from tests.support import cli_json

AXIS, TRIALS = "sim.kappa_r_db,sim.beta_r_db=-50:-30:10", 64
SMALL = flags({})
MODEL = ("sweep", "--vary", AXIS, "--model-only", "--trials", TRIALS, *SMALL)
NODES = ("sweep", "--vary", AXIS, "--trials", 2, *SMALL)


@pytest.fixture(scope="module")
def predicted(tmp_path_factory):
    return tables(sweep(tmp_path_factory.mktemp("model"), AXIS, model_only=True, trials=TRIALS).folder)


@pytest.fixture(scope="module")
def measured(tmp_path_factory):
    return tables(sweep(tmp_path_factory.mktemp("nodes"), AXIS).folder)


def rows_in(folder):
    try:
        return (folder / "results.csv").read_bytes().count(b"\n") - 1
    except FileNotFoundError:
        return -1


def python(*arguments, **options):
    return subprocess.Popen([sys.executable, *map(str, arguments)], **options)


def alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.long
def test_the_results_do_not_depend_on_the_workers(predicted, tmp_path, workers):
    result = cli_json(*MODEL, "--workers", workers, "--out", "out", cwd=tmp_path)
    assert tables(tmp_path / "out") == predicted
    assert (result["status"], result["model_only"]) == ("complete", True)
    assert [str(row["mse_predicted"]) for row in result["summary"]] == [
        row["mse_predicted"] for row in read_csv(tmp_path / "out/summary.csv")
    ]
    assert {"report.html", "plot.png", "plot.pdf"} <= {path.name for path in (tmp_path / "out").iterdir()}


@pytest.mark.parametrize("sign", [signal.SIGINT, signal.SIGKILL])
def test_a_local_cluster_stays_on_loopback_and_ends_with_the_sweep(tmp_path, sign):
    out = tmp_path / "out"
    with started(*MODEL, "--trials", 10**6, "--workers", 1, "--out", out, cwd=tmp_path) as process:
        wait_for(lambda: rows_in(out) > 0)
        family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
        hosts = [link.laddr.ip for member in family for link in member.net_connections()]
        # A terminal sends Ctrl-C to the whole group.
        (os.killpg if sign == signal.SIGINT else os.kill)(process.pid, sign)
        assert process.wait() == (130 if sign == signal.SIGINT else -sign)
        wait_for(lambda: not any(map(alive, family)))
    assert len(family) >= 2
    assert set(hosts) == {"127.0.0.1"}
    if sign == signal.SIGINT:
        assert "Traceback" not in (tmp_path / "log").read_text()
        assert json.loads((out / "sweep.json").read_text())["status"] == "aborted"


@pytest.mark.long
def test_a_separate_scheduler_that_loses_a_worker_and_then_itself(predicted, measured, tmp_path):
    from distributed import Client

    loopback = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    file = tmp_path / "scheduler.json"

    def dask(role, *options):
        command = "-m", f"distributed.cli.dask_{role}", "--scheduler-file", file
        return stack.enter_context(started(*command, *loopback, *options, cwd=tmp_path, start=python))

    def start(arguments, name):
        (home := tmp_path / name).mkdir()
        command = *arguments, "--scheduler", json.loads(file.read_text())["address"], "--out", "out"
        return stack.enter_context(started(*command, cwd=home)), home / "out"

    with ExitStack() as stack:
        scheduler = dask("scheduler", "--port", 0)
        workers = [dask("worker", "--nthreads", threads, "--no-nanny") for threads in (1, 2)]
        wait_for(lambda: (tmp_path / "log").read_text().count("Registered to") == 2)

        # A frozen worker keeps its jobs, so it dies in the midst of the sweep however busy the machine is.
        workers[0].send_signal(signal.SIGSTOP)
        process, out = start(MODEL, "model")
        with Client(scheduler_file=str(file), set_as_default=False) as client:
            wait_for(lambda: any(client.has_what().values()) and any(client.processing().values()))
        assert rows_in(out) < 3 * TRIALS
        workers[0].kill()
        assert process.wait() == 0
        assert tables(out) == predicted

        process, out = start(NODES, "nodes")
        wait_for(lambda: rows_in(out) > 0)
        scheduler.kill()
        assert process.wait() == 1
    said = (out.parent / "log").read_text()
    assert "scheduler was lost" in said
    assert "Traceback" not in said
    assert tables(resume(out).folder) == measured


@pytest.fixture
def lab_cluster():
    """A scheduler on loopback with two workers, all in threads of this process."""
    from distributed import LocalCluster

    loopback = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(
        n_workers=2, threads_per_worker=1, processes=False, scheduler_kwargs={"dashboard": False}, **loopback
    ) as threads:
        yield threads


def test_a_schedulers_workers_give_the_results_of_this_process(lab_cluster, tmp_path):
    grid = {"model_only": True, "trials": 2}
    shared = sweep(tmp_path / "shared", AXIS, where=Where(scheduler=lab_cluster.scheduler_address), **grid)
    assert tables(shared.folder) == tables(sweep(tmp_path / "here", AXIS, **grid).folder)


def slow_job(marker):
    wait_for(marker.exists)
    return "slow"


def test_results_come_in_the_order_of_the_jobs_until_the_scheduler_is_lost(
    lab_cluster, tmp_path, monkeypatch
):
    monkeypatch.setattr(cluster, "_LOOK_S", 0.1)
    marker = tmp_path / "marker"
    with open_pool(Where(scheduler=lab_cluster.scheduler_address), 2) as pool:
        assert list(pool.results([partial(slow_job, marker), marker.touch])) == ["slow", None]
        lab_cluster.close()
        with pytest.raises(TestbedError, match="scheduler was lost"):
            list(pool.results([int]))


@pytest.mark.parametrize("through_nodes", [False, pytest.param(True, marks=pytest.mark.long)])
def test_killed_at_random_moments_and_resumed(request, tmp_path, through_nodes):
    expected = request.getfixturevalue("measured" if through_nodes else "predicted")
    rng, out = random.Random(6), tmp_path / "out"
    arguments = (*(NODES if through_nodes else MODEL), "--out", out)
    for _ in range(2):
        before = rows_in(out)
        with started(*arguments, "--workers", 0, cwd=tmp_path) as process:
            wait_for(lambda before=before: rows_in(out) > before)
            time.sleep(rng.choice([0.002, 0.1]) * rng.random())
            process.kill()
            assert process.wait() == -signal.SIGKILL
        arguments = ("sweep", "--resume", out)
    assert 0 < rows_in(out) < (6 if through_nodes else 3 * TRIALS)
    assert tables(resume(out).folder) == expected


def test_a_scheduler_that_does_not_answer_costs_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_S", 0.3)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        where = cluster.Where(scheduler=f"127.0.0.1:{deaf.getsockname()[1]}")
        with pytest.raises(TestbedError, match="cannot reach the Dask scheduler"):
            sweep(tmp_path / "out", model_only=True, where=where)
    assert not (tmp_path / "out").exists()


def test_a_worker_with_other_versions_does_no_work():
    job = pickle.dumps(partial(int, "7"))
    assert pickle.loads(cluster._work(job, cluster._versions())) == 7
    assert "install the same" in str(pickle.loads(cluster._work(job, "numpy 1.0")))


def test_a_local_cluster_takes_nobody_without_its_keys():
    with open_pool(Where(workers=1), 1) as pool:
        cluster = pool._client.cluster
        nanny = next(iter(cluster.workers.values()))
        doors = (cluster.scheduler_address, nanny.address, nanny.worker_address)
        assert [door.partition(":")[0] for door in doors] == ["tls"] * 3
        anyone = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        anyone.check_hostname, anyone.verify_mode = False, ssl.CERT_NONE
        for door in doors:
            with (
                socket.create_connection(("127.0.0.1", int(door.rpartition(":")[2])), 30) as plain,
                anyone.wrap_socket(plain) as line,
                pytest.raises(ssl.SSLError, match="CERTIFICATE_REQUIRED"),
            ):
                line.recv(1)
        assert list(pool.results([int])) == [0]
