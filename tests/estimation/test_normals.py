"""The reduced normal equations against one dense least-squares problem."""

import jax
import numpy as np
import pytest

from jaxpbd.estimation.normals import Pull, Rows, precision, solve
from jaxpbd.estimation.weighting import Weighting, blocks_of

EPOCHS, CHANNELS, PARAMETERS, BIASES = 37, 7, 5, 16


@pytest.mark.parametrize("kinematic", [False, True])
def test_equals_the_dense_solution(kinematic):
    random = np.random.default_rng(3)
    cells = (EPOCHS, CHANNELS)
    sensitivity = None if kinematic else random.normal(size=(EPOCHS, 3, PARAMETERS))
    rows = Rows(
        random.normal(size=(EPOCHS, 2, CHANNELS)),
        random.normal(size=(*cells, 3)),
        random.uniform(0.9, 1.1, cells),
        sensitivity,
    )
    weight = random.uniform(0.5, 2, rows.misfit.shape) * (random.random(rows.misfit.shape) > 0.1)
    ambiguity = np.arange(CHANNELS) + CHANNELS * (
        np.arange(EPOCHS)[:, None] > random.integers(3, 30, CHANNELS)
    )
    fixed = 0.3 * (ambiguity == 0) - 0.7 * (ambiguity == 9)
    ambiguity[fixed != 0] = 1
    offset_system = np.broadcast_to(np.arange(CHANNELS) > 3, cells)
    weighting = Weighting(weight, ambiguity, fixed, offset_system, *blocks_of(ambiguity, BIASES))
    misfit = (rows.misfit - np.stack([0 * fixed, fixed], axis=1)).ravel()
    count = 3 * EPOCHS if kinematic else PARAMETERS
    pull = (
        Pull(*np.zeros((2, 0))) if kinematic else Pull(random.normal(size=count), random.uniform(1, 3, count))
    )
    positions = np.eye(count).reshape(EPOCHS, 3, count) if kinematic else sensitivity

    design = np.zeros((EPOCHS, 2, CHANNELS, count + BIASES + EPOCHS))
    design[..., :count] = (rows.by_position @ positions)[:, None]
    design[:, 1, :, count : count + BIASES] = np.eye(BIASES)[ambiguity]
    design[:, 0, :, count + BIASES - 1] = weighting.offset_system
    design[..., count + BIASES :] = (rows.by_clock[..., None] * np.eye(EPOCHS)[:, None])[:, None]
    design, identity = design.reshape(weight.size, -1), np.eye(design.shape[-1])
    whole = np.vstack([design, identity[: len(pull.weight)]])
    weights = np.concatenate([weight.ravel(), pull.weight])
    covariance = np.linalg.pinv(whole.T @ (weights[:, None] * whole))
    expected = covariance @ whole.T @ (weights * np.concatenate([misfit, pull.distance]))

    step, factors = jax.jit(solve)(rows, weighting, pull, np.zeros(BIASES))
    found = jax.jit(precision)(factors, rows, weighting)
    close = {"rtol": 1e-5, "atol": 1e-6}
    np.testing.assert_allclose(step.position_change, positions @ expected[:count], **close)
    np.testing.assert_allclose(np.append(step.biases, step.clock_change), expected[count:], **close)
    np.testing.assert_allclose(step.residual.ravel(), misfit - design @ expected, **close)
    np.testing.assert_allclose(
        found.position, positions @ covariance[:count, :count] @ positions.swapaxes(1, 2), **close
    )
    leverage = weight.ravel() * np.sum(design @ covariance * design, axis=1)
    np.testing.assert_allclose(found.redundancy.ravel(), 1 - leverage, **close)
