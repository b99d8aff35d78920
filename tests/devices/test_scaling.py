"""More devices and more processes give the answers of one."""

import os
import pickle
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from ..helpers import assert_trees_close


def start(module, devices, *arguments):
    flags = f"{os.environ.get('XLA_FLAGS', '')} --xla_force_host_platform_device_count={devices}"
    return subprocess.Popen(
        [sys.executable, "-m", module, *map(str, arguments)],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu"},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def finish(*programs):
    try:
        outputs = []
        for program in programs:
            outputs.append(program.communicate(timeout=1500)[0])
            assert program.returncode == 0, outputs[-1][-4000:]
        return outputs
    finally:
        for program in programs:
            program.kill()


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def answers(folder, scope, devices, processes=1):
    address = free_address()
    files = [folder / f"{devices}-{processes}-{rank}" for rank in range(processes)]
    clusters = [(address, processes, rank) * (processes > 1) for rank in range(processes)]
    finish(
        *(
            start("tests.devices.answers", devices, file, scope, *cluster)
            for file, cluster in zip(files, clusters, strict=True)
        )
    )
    return [pickle.loads(file.read_bytes()) for file in files]


@pytest.fixture(scope="module", params=["quick", pytest.param("all", marks=pytest.mark.slow)])
def scope(request):
    return request.param


@pytest.fixture(scope="module")
def expected(scope, tmp_path_factory):
    return answers(tmp_path_factory.mktemp("one"), scope, 1)[0]


def assert_same(parts, expected):
    for name, whole in expected["own"].items():
        joined = [row for part in parts for row in part["own"][name]]
        assert_trees_close(joined, list(whole), rtol=1e-10, err_msg=name)
    for part in parts:
        for name, value in expected["shared"].items():
            assert_trees_close(part["shared"][name], value, rtol=1e-9, err_msg=name)


@pytest.mark.parametrize("devices", [pytest.param(2, marks=pytest.mark.slow), 8])
def test_devices_give_the_answers_of_one(scope, expected, devices, tmp_path):
    (found,) = answers(tmp_path, scope, devices)
    assert (expected["holders"], found["holders"]) == (1, devices)
    assert_same([found], expected)


def test_two_processes_give_the_answers_of_one(scope, expected, tmp_path):
    parts = answers(tmp_path, scope, 2, processes=2)
    assert [len(x["own"]["times"]) for x in parts] == [18, 19]
    assert_same(parts, expected)
    for rank, part in enumerate(parts):
        models, data, labels = part["refusals"]
        assert "different models" in models
        assert data.startswith("Expected `Events`" if rank else "Process 1 failed: Expected")
        assert "same `labels`" in labels


@pytest.mark.slow
def test_meshes_of_the_callers_own():
    finish(start("pytest", 4, "-n0", "-m", "", "tests/devices/test_meshes.py"))


@pytest.mark.slow
def test_the_cluster_example_prints_what_one_process_does():
    address = free_address()
    (alone,) = finish(start("examples.cluster", 1))
    first, second = finish(*(start("examples.cluster", 1, address, 2, rank) for rank in (0, 1)))
    assert "holds 501 sequences" in second
    assert alone[alone.index("Hawkes fitted") :] in first
