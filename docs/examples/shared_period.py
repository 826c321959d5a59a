"""Learn the period that 200 noisy, gappy signals share, by gradient descent through their fits.

Each signal has its own trend, amplitude and phase. The fit eliminates those, so the descent
has one unknown.
"""

import jax
import jax.numpy as jnp
import numpy as np

import lsq_xp as lsq

TRUE_PERIOD = 7.3

rng = np.random.default_rng(0)
t = np.sort(rng.uniform(0, 30, 80))
slope, amplitude, phase = rng.uniform([-0.1, 0.5, 0], [0.1, 2, 2 * np.pi], (200, 1, 3)).T.mT
y = slope * t + amplitude * np.sin(2 * np.pi * t / TRUE_PERIOD + phase)
y += rng.normal(scale=0.5, size=y.shape)
y[rng.random(y.shape) < 0.3] = np.nan
y[0] = np.nan  # a failed signal, which the loss masks out


@jax.jit
@jax.value_and_grad
def loss_and_slope(period: jax.Array, y: jax.Array) -> jax.Array:
    fit = lsq.fit(t, y, lsq.Polynomial(1) + lsq.Fourier(1, period=period))
    return jnp.sum(jnp.where(fit.ok, fit.rss, 0)) / jnp.sum(fit.dof)


period = jnp.asarray(6.5)
for step in range(21):
    loss, gradient = loss_and_slope(period, y)
    if step % 5 == 0:
        print(f"step {step:2}: period {period:.4f}, mean squared residual {loss:.4f}")
    period -= 0.5 * gradient

print(f"The true period is {TRUE_PERIOD}.")
assert abs(period - TRUE_PERIOD) < 0.02
