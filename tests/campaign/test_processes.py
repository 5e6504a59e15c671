"""How days are given to child processes. Real arcs in them are in test_agreement and test_killed."""

import subprocess
import sys
import threading
from collections import defaultdict
from datetime import date, timedelta

import pytest

from jaxpbd.campaign import placement, processes
from jaxpbd.campaign.day import Plan
from jaxpbd.campaign.placement import process_count
from jaxpbd.campaign.store import Store
from tests.campaign.test_batches import device

DAYS = [date(2022, 8, 10) + timedelta(day) for day in range(9)]


@pytest.mark.parametrize(
    ("devices", "batch", "gigabytes", "days", "expected"),
    [
        ([device("cpu", 0)], None, 1, 100, 16),
        ([device("cpu", 0)], None, 1, 3, 3),
        ([device("cpu", 0)], None, 10, 100, 3),
        ([device("cpu", 0)], None, 100, 100, 1),
        ([device("cpu", 0)], 1, 1, 100, 1),
        ([device("cpu", 0)] * 2, None, 1, 100, 1),
        ([device("gpu", 30)], None, 1, 100, 1),
    ],
)
def test_processes_follow_cores_and_memory(monkeypatch, devices, batch, gigabytes, days, expected):
    monkeypatch.setattr(placement, "_host_bytes", lambda: 64 * 2**30)
    monkeypatch.setattr(placement, "_cores", lambda: 16)
    assert process_count(devices, batch, gigabytes * 2**30, days) == expected


def test_a_containers_limits_count(monkeypatch, tmp_path):
    monkeypatch.setattr(placement, "_CONTAINER", tmp_path)
    machine = placement._cores(), placement._host_bytes()
    for cpu, memory, expected in (("max 100000", "max", machine), ("50000 100000", "1000000", (1, 10**6))):
        (tmp_path / "cpu.max").write_text(cpu + "\n")
        (tmp_path / "memory.max").write_text(memory + "\n")
        assert (placement._cores(), placement._host_bytes()) == expected


def test_each_takes_a_stretch_of_days_and_then_helps(monkeypatch):
    taken, rest_done = defaultdict(list), threading.Event()

    def run(worker, day):
        taken[worker].append(DAYS.index(day))
        if day == DAYS[0]:
            rest_done.wait(60)
        elif day == DAYS[1]:
            rest_done.set()
        return [day]

    monkeypatch.setattr(processes._Worker, "run", run)
    assert sorted(day for (day,) in processes.run_in_processes(None, DAYS, 2)) == DAYS
    assert sorted(taken.values()) == [[0], [4, 5, 6, 7, 8, 3, 2, 1]]


def test_a_day_that_kills_its_process_twice_fails(monkeypatch, formation, tmp_path):
    started = []

    def dying():
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        started.append(subprocess.Popen([sys.executable, "-c", "import os; os._exit(9)"], **pipes))
        return started[-1]

    monkeypatch.setattr(processes, "_start", dying)
    days = list(processes.run_in_processes(Plan(formation, Store(tmp_path), ("GC",), False), DAYS[:2], 1))
    assert [(one.status, "--batch 1" in one.message) for (one,) in days] == [("failed", True)] * 2
    assert [process.poll() is not None for process in started] == [True] * 4
