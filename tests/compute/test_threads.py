import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from loadkin.compute import threads
from loadkin.compute.threads import limited_threads, quota_cores


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"cpu.max": "250000 100000\n"}, 2),
        ({"cpu.max": "50000 100000\n"}, 1),
        ({"cpu.max": "max 100000\n"}, None),
        ({"cpu/cpu.cfs_quota_us": "400000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 4),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, None),
        ({}, None),
    ],
)
def test_a_containers_quota_is_read_in_whole_cores(tmp_path, files, cores):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    assert quota_cores(tmp_path) == cores


@pytest.fixture
def host_with_five_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(5)
    yield
    torch.set_num_threads(before)


def test_the_affinity_mask_caps_the_setting(host_with_five_threads, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1, 2}, raising=False)
    monkeypatch.setattr(threads, "quota_cores", lambda _: None)
    with limited_threads(8):
        assert torch.get_num_threads() == 3
    assert torch.get_num_threads() == 5


def test_calls_that_overlap_leave_the_hosts_setting_as_it_was(host_with_five_threads):
    all_inside = threading.Barrier(3)

    def call(_):
        with limited_threads(1):
            all_inside.wait(60)
            inside = torch.get_num_threads()
        return inside, torch.get_num_threads()

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(call, range(3))) == [(1, 5)] * 3
    with ThreadPoolExecutor(1) as pool:
        assert (pool.submit(torch.get_num_threads).result(), torch.get_num_threads()) == (5, 5)
