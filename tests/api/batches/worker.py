"""One process of the test of `jax.distributed`: worker.py ADDRESS RANK RESULT_FILE."""

import sys

import jax
import numpy as np
from jax.sharding import PartitionSpec as P

import jaxpgd
from tests.api.batches.problems import data, loss, solve

COUNT = 12


def gradients(targets, shared, mesh=None):
    def objective(targets, shared):
        x = jaxpgd.batched(solve, (0, None), chunk_size=2, mesh=mesh)(targets, shared).x
        return loss(x), x

    return jax.grad(objective, (0, 1), has_aux=True)(targets, shared)


def main(address, rank, result_file):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2)
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=int(rank),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        initialization_timeout=120,
    )
    assert (jax.device_count(), jax.local_device_count()) == (4, 2)
    mesh = jax.make_mesh((4,), ("batch",))
    targets, shared = data(COUNT)
    with jax.set_mesh(mesh):
        # Each process holds only its own half of the batch.
        own = np.split(targets, 2)[int(rank)]
        targets = jax.make_array_from_process_local_data(jax.NamedSharding(mesh, P("batch")), own)
        result = jax.jit(lambda *args: gradients(*args, mesh), out_shardings=P())(targets, shared)
    np.savez(result_file, *jax.tree.leaves(result))
    jax.distributed.shutdown()


if __name__ == "__main__":
    main(*sys.argv[1:])
