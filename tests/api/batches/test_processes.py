"""Two real processes of two devices each, joined on the loopback interface."""

import os
import pathlib
import re
import socket
import subprocess
import sys

import chex
import jax
import numpy as np
import pytest

from tests.api.batches import worker
from tests.api.batches.problems import data


@pytest.mark.exhaustive
def test_results_and_gradients_equal_those_of_one_device(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    env = {name: value for name, value in os.environ.items() if "_proxy" not in name.lower()}
    env["XLA_FLAGS"] = re.sub(r"--xla_force_host\S+", "", env.get("XLA_FLAGS", ""))
    env["JAX_PLATFORMS"] = "cpu"
    files = [tmp_path / f"{rank}.npz" for rank in range(2)]
    command, root = [sys.executable, "-m", worker.__name__], pathlib.Path(__file__).parents[3]

    processes = []
    try:
        for rank, file in enumerate(files):
            processes.append(
                subprocess.Popen([*command, address, str(rank), file], env=env, cwd=root)
            )
        expected = jax.tree.leaves(jax.jit(worker.gradients)(*data(worker.COUNT)))
        assert [process.wait(timeout=300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
            process.wait()

    for file in files:
        with np.load(file) as result:
            chex.assert_trees_all_close(list(result.values()), expected, rtol=1e-12, atol=1e-14)
