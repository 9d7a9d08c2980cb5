"""Feasible plans on random nested junctions, against SciPy on the constraints as matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

from jaxsig import FeasiblePlans, InputError


class RandomPlans:
    """Bounds laid round a known plan, and the same set as `matrix @ splits == totals`."""

    def __init__(self, seed, barriers=3, rings=2, held=0):
        self.random = random = np.random.default_rng(seed)
        junctions, times = [], []
        for _ in range(3):
            junctions.append([])
            for length in random.dirichlet(np.full(random.integers(1, barriers + 1), 4)):
                junctions[-1].append([])
                for size in random.integers(1, 4, random.integers(1, rings + 1)):
                    junctions[-1][-1].append(len(times) + np.arange(size))
                    times.extend(length * random.dirichlet(np.full(size, 4)))
        self.size = size = len(times)
        order = random.permutation(size)
        junctions = [[[order[ring] for ring in b] for b in junction] for junction in junctions]
        times = np.array(times)[np.argsort(order)]
        lost = times * random.choice([0, 0.2], size)
        green = times - lost
        self.lower = green * random.choice([0, 0.3, 0.8, 1], size)
        self.upper = np.minimum(1, green * random.choice([1, 1.3, 2, 100], size))
        for junction in junctions[:held]:
            own = np.concatenate([ring for barrier in junction for ring in barrier])
            self.lower[own] = self.upper[own] = green[own]
        self.plans = FeasiblePlans(junctions, self.lower, self.upper, lost)

        rows, totals = [], []
        for junction in junctions:
            member = [[np.eye(size)[ring].sum(axis=0) for ring in b] for b in junction]
            together = [ring - first for first, *others in member for ring in others]
            rows += [sum(barrier[0] for barrier in member), *together]
            totals += [1] + [0] * len(together)
        self.matrix = np.array(rows)
        self.totals = totals - self.matrix @ lost

    def wishes(self):
        """Points near and far, and ones with ties."""
        near_and_far = self.random.normal(size=(3, self.size)) * [[0.03], [0.3], [30]]
        ties = [np.zeros(self.size), self.lower, self.upper]
        return np.array([*(self.plans.equal + near_and_far), *ties])

    def least(self, direction):
        """The least value of a linear function over the set."""
        bounds = np.column_stack([self.lower, self.upper])
        return scipy.optimize.linprog(
            direction, A_eq=self.matrix, b_eq=self.totals, bounds=bounds
        ).fun

    def nearest(self, wish):
        return scipy.optimize.minimize(
            lambda splits: (0.5 * np.sum((splits - wish) ** 2), splits - wish),
            np.clip(wish, self.lower, self.upper),
            jac=True,
            method="SLSQP",
            bounds=scipy.optimize.Bounds(self.lower, self.upper),
            constraints=scipy.optimize.LinearConstraint(self.matrix, self.totals, self.totals),
            options={"ftol": 1e-14},
        ).x

    def assert_feasible(self, splits):
        assert (self.lower <= splits).all()
        assert (splits <= self.upper).all()
        assert_allclose(splits @ self.matrix.T - self.totals, 0, atol=1e-12)


SHAPES = [(1, 1), (1, 2), (3, 1), (3, 2)]


@pytest.fixture(params=[(seed, *SHAPES[seed % 4]) for seed in range(24)], ids=str)
def case(request):
    return RandomPlans(*request.param)


def test_projection_is_feasible_optimal_and_idempotent(case):
    wishes = case.wishes()
    projected = case.plans.project(wishes)
    case.assert_feasible(projected)
    assert_allclose(case.plans.project(projected), projected, atol=1e-12)
    for wish, plan in zip(wishes, projected, strict=True):
        assert_allclose(case.plans.project(wish), plan, atol=1e-14)
        # No feasible plan lies downhill of the nearest one.
        assert (plan - wish) @ plan - case.least(plan - wish) < 1e-10
    assert_allclose(projected[1], case.nearest(wishes[1]), atol=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_projection_where_most_junctions_are_held(seed):
    case = RandomPlans(seed, held=2)
    wishes = case.wishes()
    projected = case.plans.project(wishes)
    case.assert_feasible(projected)
    for wish, plan in zip(wishes, projected, strict=True):
        assert (plan - wish) @ plan - case.least(plan - wish) < 1e-10


def test_samples_and_equal_splits_are_feasible(case):
    samples = case.plans.sample(1, 50)
    case.assert_feasible(samples)
    case.assert_feasible(case.plans.equal)
    assert_array_equal(samples, case.plans.sample(1, 50))
    assert case.plans.sample(1).shape == (case.size,)
    assert_array_equal(np.ptp(samples, axis=0) > 1e-9, case.plans.upper - case.plans.lower > 1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_bounds_are_tight_and_the_basis_spans_the_free_directions(seed):
    case = RandomPlans(seed)
    unit = np.eye(case.size)
    lower, upper = (sign * np.array([case.least(sign * row) for row in unit]) for sign in (1, -1))
    assert_allclose(case.plans.lower, lower, atol=1e-12)
    assert_allclose(case.plans.upper, upper, atol=1e-12)
    free = scipy.linalg.null_space(np.vstack([case.matrix, unit[upper - lower < 1e-9]]))
    basis = case.plans.basis.toarray()
    assert basis.shape == free.shape
    assert_allclose(basis @ basis.T, free @ free.T, atol=1e-12)


@pytest.mark.parametrize("shape", [(1, 1), (3, 2)])
def test_jax_agrees_with_numpy_and_with_central_differences(shape):
    case = RandomPlans(7, *shape)
    project, wishes = case.plans.project, case.wishes()
    weights, direction = case.random.normal(size=(2, case.size))

    def plan_and_gradient(wish):
        plan, pull_back = jax.vjp(project, wish)
        return plan, *pull_back(weights)

    plans, gradients = jax.jit(jax.vmap(plan_and_gradient))(wishes)
    assert_allclose(plans, project(wishes), atol=1e-12)
    assert np.isfinite(gradients).all()
    central = (project(wishes + 1e-6 * direction) - project(wishes - 1e-6 * direction)) / 2e-6
    assert_allclose(gradients[:3] @ direction, central[:3] @ weights, atol=1e-6)


def test_projection_keeps_batch_axes_and_precision():
    case = RandomPlans(3)
    wishes = case.plans.equal + case.random.normal(size=(2, 3, case.size)) / 10
    for project in (case.plans.project, jax.jit(case.plans.project)):
        single = project(wishes.astype("float32"))
        assert (single.shape, single.dtype) == (wishes.shape, jnp.float32)
        assert_allclose(single, case.plans.project(wishes), atol=1e-6)


def plain(junction, lower=0.0):
    size = sum(len(ring) for rings in junction for ring in rings)
    return FeasiblePlans([junction], np.full(size, lower), np.ones(size), np.zeros(size))


def test_samples_of_one_ring_are_uniform():
    first = plain([[[0, 1, 2]]], lower=0.1).sample(0, 2000)[:, 0]
    assert scipy.stats.kstest((first - 0.1) / 0.7, scipy.stats.beta(1, 2).cdf).pvalue > 0.01


@pytest.mark.parametrize(
    ("junction", "expected"),
    [
        ([[[0, 1], [2, 3]], [[4, 5], [6, 7]]], [0.25] * 8),
        ([[[0], [1]], [[2]]], [0.5] * 3),
        ([[[0, 1], [2]], [[3], [4, 5]]], [0.25, 0.25, 0.5, 0.5, 0.25, 0.25]),
        ([[[0, 1], [2]], [[4, 5], [3]]], [0.25, 0.25, 0.5, 0.5, 0.25, 0.25]),
    ],
)
def test_equal_splits_in_rings_and_barriers(junction, expected):
    assert_allclose(plain(junction).equal, expected)


def test_lists_are_projected_and_a_wrong_length_is_refused():
    plans = plain([[[0, 1]]], lower=0.1)
    assert_allclose(plans.project([3, 0]), [0.9, 0.1])
    with pytest.raises(InputError, match=r"shape \(3,\), for 2 phases"):
        plans.project([1, 0, 0])


def test_shared_arrays_cannot_be_changed_by_accident():
    with pytest.raises(ValueError, match="read-only"):
        plain([[[0, 1]]]).equal[0] = 1
