"""The compiled steps against NumPy, at sizes that leave every kind of remainder."""

import numpy as np
import pytest
import scipy.sparse

from basix_hdiv_hier.operators.plan import Plan


def restriction(rng, rows, columns):
    """Signs or weights, with up to one or two entries in a row."""
    counts = rng.integers(0, rng.integers(2, 4), rows)
    values = rng.choice([-1.0, 1.0], counts.sum()) * rng.choice([1, 0.3])
    entries = values, rng.integers(0, columns, len(values)), np.append(0, np.cumsum(counts))
    return scipy.sparse.csr_array(entries, (rows, columns))


@pytest.mark.parametrize("seed", range(60))
def test_a_product_between_two_restrictions(seed):
    rng = np.random.default_rng(seed)
    count, (m, k), (pre, post) = rng.integers(1, 20), rng.integers(1, 30, 2), rng.integers(1, 4, 2)
    pre, post = (1, 1) if seed % 2 else (pre, post)
    table = rng.normal(size=(m, k)) * (rng.random((m, k)) < rng.random())
    source, target = (restriction(rng, count * pre * size * post, 50) for size in (k, m))
    x, y, plan = rng.normal(size=50), np.zeros(50), Plan(count)
    start, end = plan.reserve(pre * k * post), plan.reserve(pre * m * post)
    plan.restrict("gather", source, start, x)
    for add in (False, True):
        plan.contract(table, start, end, add, pre, post)
    plan.restrict("scatter", target, end, y)
    plan.run()
    expected = target.T @ (2 * table @ (source @ x).reshape(-1, k, post)).ravel()
    assert y == pytest.approx(expected, abs=1e-11)
