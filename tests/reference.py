"""The paper's equations in NumPy, with dense matrices. Nothing here uses the library."""

import numpy as np


def modulation_matrix(n, c1=None, c2=2**0.5):
    """Return A^H."""
    c1 = 5 / (2 * n) if c1 is None else c1
    k = np.arange(n)
    inverse_dft = np.exp(2j * np.pi * np.outer(k, k) / n) / np.sqrt(n)
    return (
        np.diag(np.exp(2j * np.pi * c1 * k**2))
        @ inverse_dft
        @ np.diag(np.exp(2j * np.pi * c2 * k**2))
    )


def interpolation_matrix(n, factor):
    bins = np.arange(-(n // 2), (n + 1) // 2)
    analysis = np.exp(-2j * np.pi * np.outer(bins, np.arange(n)) / n) / n
    return np.exp(2j * np.pi * np.outer(np.arange(factor * n) / factor, bins) / n) @ analysis


def shift_matrices(n, acf):
    """Return J_k for k from 1 to n - 1."""
    wraps = acf == "periodic"
    return np.stack([np.eye(n, k=k) + wraps * np.eye(n, k=k - n) for k in range(1, n)])


def rapp(s, ibo_db):
    a, saturation = np.abs(s), 10 ** (ibo_db / 20)
    return s / (1 + (a / saturation) ** 4) ** 0.25 * np.exp(-0.315j * a**4 / (1 + (a / 1.137) ** 4))


def dense_objective(x, papr_weight=0.5, mu=20.0, acf="periodic", lag_weights=None, oversampling=1):
    """Return a function from theta to the normalised objective of one block, and its gradient.

    Complex offsets must keep the block's energy. Their gradient is that along this sphere.
    """
    n = len(x)
    g, shifts = modulation_matrix(n) * x, shift_matrices(n, acf)
    fine = interpolation_matrix(n, oversampling) @ g
    weights = np.ones(n - 1) if lag_weights is None else np.asarray(lag_weights)
    c0 = n / np.sum(np.abs(x) ** 2)

    def terms(theta):
        phi = 1 + theta / x if np.iscomplexobj(theta) else np.exp(1j * theta)
        s, u = g @ phi, fine @ phi
        z = mu * c0 * np.abs(u) ** 2
        alpha = np.exp(z - z.max())
        rho = (shifts @ s) @ s.conj()
        mix = np.tensordot(weights * rho.conj(), shifts, 1)
        v = np.stack(
            [c0 * fine.conj().T @ (alpha / alpha.sum() * u), g.conj().T @ (mix + mix.conj().T) @ s]
        )
        values = np.array([(z.max() + np.log(alpha.sum())) / mu, weights @ np.abs(rho) ** 2])
        if not np.iscomplexobj(theta):
            return values, 2 * (phi.conj() * v).imag
        y, slopes = x + theta, 2 * v / x.conj()
        return values, slopes - np.outer((slopes @ y.conj()).real, y) * c0 / n

    scales = np.array([papr_weight, 1 - papr_weight]) / terms(np.zeros(n))[0]
    return lambda theta: tuple(scales @ part for part in terms(theta))


def algorithm_1(
    objective,
    bounds,
    theta,
    max_iter=20,
    memory=10,
    shrink=0.5,
    armijo=1e-4,
    step_min=1e-5,
    step_max=1e5,
    tolerance=1e-5,
):
    """Return each iterate with its value, from the start on."""
    value, gradient = objective(theta)
    gradient = gradient * (bounds > 0)
    step, path = 1 / max(np.linalg.norm(gradient), 1e-12), [(theta, value)]
    for t in range(max_iter):
        direction = np.clip(theta - step * gradient, -bounds, bounds) - theta
        if (slope := gradient @ direction) >= 0:
            break
        ceiling, tau = max(value for _, value in path[-memory:]), 1.0
        while (trial := objective(theta + tau * direction))[0] > ceiling + armijo * tau * slope:
            tau *= shrink
        u, y = tau * direction, trial[1] * (bounds > 0) - gradient
        step = min(step_max, max(step_min, u @ u / (u @ y) if u @ y > 0 else 2 * step))
        theta, gradient = theta + u, gradient + y
        path.append((theta, trial[0]))
        if t + 1 >= memory and np.ptp([value for _, value in path[-memory:]]) <= tolerance:
            break
    return path


def channel(n, c1, gains, delays, dopplers):
    """Return H, sample by sample from the definitions of the channel and the prefix."""
    matrix = np.zeros((n, n), complex)
    for gain, delay, doppler in zip(gains, delays, dopplers, strict=True):
        for k in range(n):
            source = k - delay
            wrap = np.exp(-2j * np.pi * c1 * (n**2 + 2 * n * source)) if source < 0 else 1
            matrix[k, source % n] += gain * np.exp(-2j * np.pi * doppler * k / n) * wrap
    return matrix


def amplifier_bands(s, amplifier, rate):
    """Return the blocks' spectra, and the output's in the lower, the own and the upper channel."""
    n = s.shape[-1]
    bins, times = np.arange(n) - n // 2, np.arange(rate * n) / (rate * n)
    spectrum = s @ np.exp(-2j * np.pi * np.outer(times[::rate], bins)) / n
    output = amplifier(spectrum @ np.exp(2j * np.pi * np.outer(bins, times)))
    analyses = (np.exp(-2j * np.pi * np.outer(times, bins + k * n)) for k in (-1, 0, 1))
    return spectrum, *(output @ analysis / (rate * n) for analysis in analyses)


def emission(s, x, matrix, data, amplifier, rate):
    """Measure blocks s, for which a receiver with a modulation matrix expects the symbols x."""
    n = s.shape[-1]
    _, lower, own, upper = amplifier_bands(s, amplifier, rate)
    wanted = amplifier_bands(x @ matrix.T, lambda u: u, 1)[0]
    synthesis = np.exp(2j * np.pi * np.outer(np.arange(n) - n // 2, np.arange(n)) / n)

    def evm(spectrum):
        y, sent = (spectrum @ synthesis @ matrix.conj())[:, data], x[:, data]
        return np.linalg.norm(y * np.vdot(sent, sent) / np.vdot(sent, y) - sent) / np.linalg.norm(
            sent
        )

    sent = amplifier_bands(s, lambda u: u, 1)[0]  # The equalizer undoes the amplifier alone.
    energy = (abs(sent) ** 2).sum(0)
    used = energy > 1e-6 * energy.mean()
    response = np.where(used, (sent.conj() * own).sum(0) / np.where(used, energy, 1), 1)
    power = abs(np.vdot(wanted, own)) ** 2 / np.vdot(wanted, wanted).real / len(s)
    return {
        "power_db": 10 * np.log10(power),
        "aclr_db": 20 * np.log10(np.linalg.norm(own) / max(map(np.linalg.norm, (lower, upper)))),
        "evm": evm(own / response),
        "unequalized_evm": evm(own),
        "samples": own @ synthesis,
    }


def zone_level_db(s, acf, lag_weights, dopplers):
    """Return the mean power of the ambiguity function over weighted lags and shifts."""
    n, k = s.shape[-1], np.arange(s.shape[-1])
    delayed = s[:, k - k[:, None]].conj() * (
        np.ones((n, n)) if acf == "periodic" else k >= k[:, None]
    )
    lobes = np.einsum("bi,vi,bki->bvk", s, np.exp(-2j * np.pi * np.outer(dopplers, k) / n), delayed)
    levels = abs(lobes[..., 1:] / (abs(s) ** 2).sum(-1)[:, None, None]) ** 2
    return 10 * np.log10(np.average(levels.mean((0, 1)), weights=lag_weights))


def soft_clip(s, oversampling, mu, margin, drive, floor):
    """Return the peaks' move for one block of samples, sample by sample from its definition."""
    up = interpolation_matrix(len(s), oversampling)
    y = up @ s
    p = np.abs(y) ** 2
    a = p.max() / (1 + margin + drive * p.max())
    w = np.array([1 + 2 * mu * a * (q - a) / (q + a) if q > a else np.exp(mu * (q - a)) for q in p])
    return up.conj().T @ (2 * y * w) / (w.sum() + floor * len(y))


def saturating_correction(s, acf, lag_weights, saturation):
    """Return the sidelobes' move for one block: the gradient of the weighted lags, bin by bin."""
    n = len(s)
    size = n if acf == "periodic" else 2 * n
    bins = np.exp(-2j * np.pi * np.outer(np.arange(size), np.arange(size)) / size)
    z = bins[:, :n] @ s
    lags = shift_matrices(n, acf) @ s @ s.conj()
    ripple = (bins[:, 1:n] @ (lag_weights * lags)).real
    damping = (1 + saturation * np.abs(z) ** 2 / n) / (1 + saturation)
    return 4 / (size * n**2) * bins[:, :n].conj().T @ (z * ripple / damping)


def train_map(received, train, shifts, lags, prefix):
    """Return the map ``[shifts, lags]`` of one train ``[blocks, n]``, sample by sample."""
    blocks, n = train.shape
    times = (np.arange(blocks)[:, None] * (n + prefix) + np.arange(n)).ravel() / n
    products = [(received * np.roll(train, lag, -1).conj()).ravel() for lag in lags]
    return np.exp(2j * np.pi * np.outer(shifts, times)) @ np.transpose(products)


def train_zone(train, lag_weights, low, high, prefix, points=200):
    """Return a train's mean sidelobe power over its zone, by Simpson's rule over the shifts."""
    lags = np.flatnonzero(lag_weights) + 1
    # A target at a shift looks to the filter at rest as one at rest does at the opposite shift.
    cells = train_map(train, train, -np.linspace(low, high, 2 * points + 1), lags, prefix)
    simpson = np.r_[1, np.tile([4, 2], points)[:-1], 1] / (6 * points)
    weights = np.asarray(lag_weights)[lags - 1]
    return simpson @ abs(cells) ** 2 @ weights / weights.sum() / (abs(train) ** 2).sum() ** 2
