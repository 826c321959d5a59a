"""References in arithmetic that neither overflows nor loses a small term beside a huge one."""

import functools

import mpmath
import numpy as np

# A context of our own leaves mpmath's global precision alone.
mp = mpmath.mp.clone()
mp.dps = 30
# Only sums need more digits than these.
exp, cos, sin, sqrt = (
    np.frompyfunc(functools.partial(f, dps=30), 1, 1) for f in (mp.exp, mp.cos, mp.sin, mp.sqrt)
)


def enough_digits(*arrays):
    """A context in which the least element of each array still shows beside its greatest."""
    exponents = ([mp.mag(value) for value in a if value] or [0] for a in arrays)
    return mp.workprec(100 + 2 * max(max(each) - min(each) for each in exponents))


def lift(a):
    return np.array([mp.mpf(float(value)) for value in a], object)


def orthogonalised(columns, weights):
    """Gram-Schmidt, unnormalised. Raises ZeroDivisionError where a column depends on others."""
    done = []
    for column in columns:
        done.append(column - projection(done, column, weights))
    return done


def projection(orthogonal, y, weights):
    weighted = ((q, weights * q) for q in orthogonal)
    return sum(q * (mp.fdot(wq, y) / mp.fdot(wq, q)) for q, wq in weighted)


def fitted(columns, y, weights):
    """The least-squares curve at each point."""
    return projection(orthogonalised(columns, weights), y, weights)


def leverage(columns, weights):
    """The unscaled variance of that curve at each point."""
    return sum(q * q / np.sum(weights * q * q) for q in orthogonalised(columns, weights))


def l1_line(x, y, weights):
    """The line of least absolute residuals passes through two of the points."""
    root = sqrt(weights)

    def through(i, j):
        return (x - x[i]) * ((y[j] - y[i]) / (x[j] - x[i])) + y[i]

    def cost(pair):
        return mp.fdot(root, abs(y - through(*pair)))

    # The cost is convex, so a line is the best if turning it about neither point gains.
    best, last = (0, 1), None
    while best != last:
        turned = ((i, j) for i in best for j in range(len(x)) if j not in best)
        best, last = min([best, *turned], key=cost), best
    return through(*best)


def _scale(r):
    ranked = sorted(r)
    return (ranked[len(r) // 2] + ranked[(len(r) - 1) // 2]) / 2 / 0.6744897501960817


def bisquare_weights(residual, weights):
    """The weights with which an optimum of the bisquare is a least-squares fit."""
    r = sqrt(weights) * abs(residual)
    limit = 4.685 * _scale(r)
    shares = [(1 - min(each / limit, 1) ** 2) ** 2 if limit else int(not each) for each in r]
    return weights * np.array(shares, object)


def huber_weights(residual, weights):
    """The weights with which Huber's optimum is a least-squares fit."""
    r = sqrt(weights) * abs(residual)
    corner = 1.345 * _scale(r)
    return weights * np.array([corner / each if each > corner > 0 else 1 for each in r], object)
