"""Tells whether two PDE games are the same one: between ranks, and against a checkpoint."""

from mpi4py import MPI

import numpy as np

from fegame import parallel
from fegame.errors import InputError
from fegame.pde.ensemble import Ensemble
from fegame.pde.model import Model
from fegame.pde.samples import Samples
from fegame.vectors import same_fingerprint


def require_same_on_all_ranks(model: Model, samples: Samples, comm: MPI.Comm) -> None:
    """Arrays of samples are compared whole; functions of the index, and the model, by the first and last sample."""
    if comm.size == 1:
        return
    with parallel.shared_failure(comm), model.borrowed_inputs():
        digest = samples._digest()
        arrays = [model.controls.cost, model.controls.sparsity, model.coordinates]
        arrays += [mass.data for mass in model.observed_masses]
        for sample in (0, len(samples) - 1):
            arrays += [getattr(part, "data", part) for part in vars(model.assemble(samples, sample)).values()]
        own = np.concatenate([_signature(np.asarray(array).reshape(1, -1)) for array in arrays])
    first_digest, first = comm.bcast((digest, own))
    with parallel.shared_failure(comm):
        if digest != first_digest or not same_fingerprint(own, first):
            raise InputError(
                f"ranks 0 and {comm.rank} were given different samples or models; every rank must build the same game, "
                "so seed random numbers alike on all of them"
            )


def fingerprint(ensemble: Ensemble) -> np.ndarray:
    """Rows of (value, magnitude) for what the samples share, and for each sample."""
    model, states, count = ensemble.model, ensemble.states, len(ensemble.own)
    common = [model.controls.cost, model.controls.sparsity, model.controls.mass.data, ensemble.control_bounds]
    common += [ensemble.samples.weights, *(mass.data for mass in model.observed_masses)]
    own = np.empty((count, 6, 2))
    for group in ensemble.groups:
        entries = ensemble.operators.entries(group.operator)
        own[group.members, 0] = _signature(entries[None]) / states.scales[group.members, None]
        own[group.members, 1] = _signature(group.control.data[None])
    if count:
        # The offsets are solutions, so they carry the linear solver's error.
        own[:, 2] = _signature(states.offsets) * (1, 1e4)
        own[:, 3] = _signature(ensemble.target_loads.reshape(len(ensemble.target_loads), -1))
        own[:, 4], own[:, 5] = _signature(states.bounds[:, 0]), _signature(states.bounds[:, 1])
    shared = [_signature(np.reshape(array, (1, -1))) for array in common]
    return np.concatenate(shared + ensemble.comm.allgather(own.reshape(-1, 2)))


def _signature(rows: np.ndarray) -> np.ndarray:
    """For each row, a weighted sum of its finite entries and a bound on that sum."""
    finite = np.where(np.isfinite(rows), rows, 0)
    weights = np.arange(1, rows.shape[1] + 1) * 0.6180339887498949 % 1
    return np.column_stack([finite @ weights, np.abs(finite).sum(axis=1)])
