"""Ideal shots of states with gate noise, and the figures that users compute from shots.

Nothing here uses the package. A family maps (width, shots, rng) to bits of shape (shots, width).
"""

import numpy as np


def chain(walls):
    """A GHZ state whose entangling gates each leave a domain wall with this probability."""

    def draw(width, shots, rng):
        steps = rng.random((shots, width), np.float32) < walls
        steps[:, 0] = rng.random(shots) < 0.5
        return np.bitwise_xor.accumulate(steps.view(np.uint8), axis=1)

    return draw


def _gibbs(couplings, fields, shots, rng, sweeps=30):
    spins = rng.choice(np.float32([-1, 1]), (len(fields), shots))
    for _ in range(sweeps):
        for site, row in enumerate(couplings):
            linked = np.flatnonzero(row)
            pull = np.tanh(row[linked].astype(np.float32) @ spins[linked] + fields[site])
            spins[site] = np.where(rng.uniform(-1, 1, shots) < pull, 1, -1)
    return (spins.T < 0).astype(np.uint8)


def lattice(width, shots, rng):
    """A thermal Ising model on a square lattice, near its transition."""
    side, couplings = int(width**0.5), np.zeros((width, width))
    for site in range(width):
        for other in (site + side, site + 1 if (site + 1) % side else width):
            if other < width:
                couplings[site, other] = couplings[other, site] = 0.42
    return _gibbs(couplings, np.full(width, 0.01), shots, rng)


def maxcut_edges(width):
    """A ring with random chords, so that each node has three edges at most."""
    order = np.random.default_rng(width).permutation(width).tolist()
    edges = [(k, (k + 1) % width) for k in range(width)] + list(zip(order[::2], order[1::2]))
    return sorted({tuple(sorted(edge)) for edge in edges})


def maxcut(width, shots, rng):
    """Good cuts, as a shallow QAOA gives them."""
    couplings = np.zeros((width, width))
    for a, b in maxcut_edges(width):
        couplings[a, b] = couplings[b, a] = -0.6
    return _gibbs(couplings, np.zeros(width), shots, rng)


def spin_glass(width, shots, rng):
    """Every pair is weakly coupled."""
    couplings = np.triu(rng.normal(0, 0.9 / width**0.5, (width, width)), 1)
    return _gibbs(couplings + couplings.T, rng.normal(0, 0.2, width), shots, rng, 12)


def particles(width, shots, rng):
    """A third of the orbitals are filled, mostly the lowest. Gate noise flips a few bits."""
    energy = np.linspace(0, 8, width) + rng.gumbel(size=(shots, width))
    filled = np.argsort(np.argsort(energy, axis=1), axis=1) < width // 3
    return (filled ^ (rng.random((shots, width)) < 0.1 / width)).astype(np.uint8)


def peak(width, shots, rng):
    """One string, with one true flip per shot on average."""
    flips = rng.random((shots, width)) < rng.uniform(0, 2 / width, width)
    return (flips ^ rng.integers(0, 2, width, bool)).astype(np.uint8)


def parity_checks(ones):
    """Each four bits have even parity, which no pair reveals if `ones` is a half."""

    def draw(width, shots, rng):
        bits = (rng.random((shots, width)) < ones).astype(np.uint8)
        for last in range(3, width, 4):
            bits[:, last] = bits[:, last - 3 : last].sum(axis=1) % 2
        return bits

    return draw


def _flipped(bits, flips_per_shot, rng):
    """The bits after independent true flips, as gate noise leaves them."""
    chance = min(flips_per_shot / bits.shape[1], 0.2)
    return (bits ^ (rng.random(bits.shape, np.float32) < chance)).astype(np.uint8)


def echo(flips_per_shot):
    """A circuit that should return to all zeros, with independent true flips."""
    return lambda width, shots, rng: _flipped(np.zeros((shots, width), bool), flips_per_shot, rng)


def ghz_tree(width, shots, rng):
    """A GHZ state from a tree of CX gates. A gate's error spreads to the qubits below it."""
    bits = np.zeros((width, shots), bool)
    bits[0] = rng.random(shots) < 0.5
    for qubit in range(1, width):
        parent = qubit - (1 << qubit.bit_length() - 1)
        bits[qubit] = bits[parent] ^ (rng.random(shots) < 0.002)
    return _flipped(bits.T, 0.004 * width, rng)


def noisy_strings(count, flips_per_shot, *, junk=0.0, decay=0.0):
    """Random strings with true flips. String k weighs (k + 1)^-decay; `junk` shots are uniform."""

    def draw(width, shots, rng):
        support = np.random.default_rng([count, width]).integers(0, 2, (count, width), bool)
        weights = np.arange(1.0, count + 1) ** -decay
        bits = support[rng.choice(count, shots, p=weights / weights.sum())]
        lost = rng.random(shots) < junk
        bits[lost] = rng.integers(0, 2, (lost.sum(), width), bool)
        return _flipped(bits, flips_per_shot, rng)

    return draw


def w_state(width, shots, rng):
    """One excitation on any qubit, with a few true flips."""
    return _flipped(rng.integers(width, size=(shots, 1)) == np.arange(width), 0.2, rng)


def detectors(width, shots, rng):
    """Detection events of a repetition code: each fault lights two neighbours in space or time."""
    side, events = max(int(width**0.5), 1), np.zeros((shots, width), bool)
    for step in (1, side):
        faults = rng.random((shots, width - step), np.float32) < 0.004
        events[:, :-step] ^= faults
        events[:, step:] ^= faults
    return events.astype(np.uint8)


def bursts(width, shots, rng):
    """One string, whose rate of true flips differs from shot to shot."""
    rates = np.minimum(rng.gamma(0.4, 4 / width, (shots, 1)), 0.5)
    return ((rng.random((shots, width)) < rates) ^ (np.arange(width) % 3 == 0)).astype(np.uint8)


def decayed_ghz(width, shots, rng):
    """A GHZ state with a few domain walls, whose ones then decay."""
    return chain(0.2 / width)(width, shots, rng) & (rng.random((shots, width)) > 1 / (width + 9))


def dimers(width, shots, rng):
    """Pairs of qubits that each hold one particle, with a few true flips."""
    first = rng.random((shots, (width + 1) // 2)) < 0.3
    return _flipped(np.stack([first, ~first], axis=2).reshape(shots, -1)[:, :width], 0.3, rng)


def neel(width, shots, rng):
    """The Neel state after a short quench, which swaps a few neighbours."""
    bits = np.tile(np.arange(width) % 2 == 0, (shots, 1))
    for site in rng.permutation(width - 1):
        swapped = rng.random(shots) < 0.01
        bits[swapped, site : site + 2] = bits[swapped, site : site + 2][:, ::-1]
    return _flipped(bits, 0.2, rng)


# The constants of `denoise` were chosen on the first group and on the overlap cases alone.
TUNED = {
    "chain, 1% walls": chain(0.01),
    "chain, 3% walls": chain(0.03),
    "chain, 10% walls": chain(0.1),
    "MaxCut": maxcut,
    "lattice": lattice,
    "spin glass": spin_glass,
    "parity checks": parity_checks(0.5),
    "biased parity checks": parity_checks(0.2),
    "particles": particles,
    "peak with flips": peak,
    "echo, 0.7 flips": echo(0.7),
    "echo, 2.3 flips": echo(2.3),
    "GHZ tree": ghz_tree,
    "200 strings with flips": noisy_strings(200, 0.5),
    "W state": w_state,
    "detectors": detectors,
}
HELD_OUT = {
    "bursts": bursts,
    "decayed GHZ": decayed_ghz,
    "dimers": dimers,
    "Neel quench": neel,
    "unequal peaks over junk": noisy_strings(30, 0.3, junk=0.4, decay=1.0),
}


def as_arrays(counts):
    """Z values of shape (strings, width), and weights that sum to one."""
    text = np.frombuffer("".join(counts).encode(), np.uint8).reshape(len(counts), -1)
    weights = np.array(list(counts.values()), float)
    return 1 - 2 * (text[:, ::-1] - ord("0")).astype(np.float32), weights / weights.sum()


def moments(z, weights):
    """Every <Z> and every <ZZ>."""
    return weights @ z, ((z.T * weights.astype(np.float32)) @ z)[np.triu_indices(z.shape[1], 1)]


def unbiased_moments(counts, model):
    """The same by the exact inverse, from each cluster's dense matrix."""
    z, weights = as_arrays(counts)
    corrected, inside = np.empty_like(z), {}
    for cluster in model.clusters:
        at = [model.qubits.index(qubit) for qubit in cluster]
        inverse = np.linalg.inv(model.marginal(cluster).matrix())
        signs = 1 - 2 * ((np.arange(len(inverse))[:, None] >> np.arange(len(at))) & 1)
        codes = (z[:, at] < 0) @ (1 << np.arange(len(at)))
        corrected[:, at] = (inverse.T @ signs)[codes]
        quasi = inverse @ np.bincount(codes, weights, len(inverse))
        inside[tuple(at)] = (signs.T * quasi) @ signs
    pairs = (corrected.T * weights.astype(np.float32)) @ corrected
    for at, values in inside.items():
        pairs[np.ix_(at, at)] = values
    return weights @ corrected, pairs[np.triu_indices(z.shape[1], 1)]


def misses(found, counts, model):
    """For Z, all ZZ and the n strongest ZZ: the RMS miss of `found`, as a share of that allowed.

    Allowed is a fifth of the raw counts' miss, or 1 / sqrt(shots) if that is more.
    """
    wanted = unbiased_moments(counts, model)
    strongest = np.argsort(-np.abs(wanted[1]))[: len(wanted[0])]

    def distances(values):
        singles, pairs = (a - b for a, b in zip(moments(*as_arrays(values)), wanted))
        return np.array([np.sqrt(np.mean(x**2)) for x in (singles, pairs, pairs[strongest])])

    return distances(found) / np.maximum(distances(counts) / 5, sum(counts.values()) ** -0.5)


def z_labels(supports, width):
    return ["".join("IZ"[bit in s] for bit in reversed(range(width))) for s in supports]


def parities(values, supports):
    z, weights = as_arrays(values)
    return np.array([weights @ z[:, list(support)].prod(axis=1) for support in supports])


def cut_figures(values, edges, share=0.1):
    """The mean cut, and the mean of the best `share` of the cuts (CVaR)."""
    z, weights = as_arrays(values)
    cuts = sum(z[:, a] != z[:, b] for a, b in edges)
    order = np.argsort(-cuts)
    tail = np.diff(np.minimum(np.cumsum(weights[order]), share), prepend=0)
    return np.array([weights @ cuts, tail @ cuts[order] / share])


def sector_share(values, ones):
    z, weights = as_arrays(values)
    return weights @ ((z < 0).sum(axis=1) == ones)


def collective_figures(views, ideal):
    """Figures that depend on all bits at once: {name: one value per view}, and each one's noise.

    The peaks, the sector and the tails are those of the `ideal` counts. The noise is the standard
    deviation of the figure over the shots of the first view.
    """
    z, weights = as_arrays(ideal)
    heavy = weights >= max(weights.max() / 4, 8 / sum(ideal.values()))
    peaks, ones = z[heavy][:256], (z < 0).sum(axis=1)
    shares = np.bincount(ones, weights)
    low, high = np.cumsum(shares).searchsorted([0.1, 0.9])

    def per_string(z, weights):
        ones, events = (z < 0).sum(axis=1), (z[:, 1:] != z[:, :-1]).sum(axis=1)
        yield "variance of the weight", (ones - weights @ ones) ** 2
        yield "sector share", ones == shares.argmax()
        yield "lower tail", ones <= low
        yield "upper tail", ones > high
        yield "detector events", events
        yield "no detector event", events == 0
        if len(peaks):
            runs = np.array_split(z, len(z) // 8192 + 1)
            distance = (z.shape[1] - np.concatenate([(r @ peaks.T).max(axis=1) for r in runs])) / 2
            yield "peak weight", distance == 0
            yield "one flip from a peak", distance == 1
            yield "two flips from a peak", distance == 2
            yield "over two flips from a peak", distance > 2
            yield "mean distance from a peak", distance

    figures, noise = {}, {}
    for z, weights in map(as_arrays, views):
        for name, values in per_string(z, weights):
            figures.setdefault(name, []).append(mean := weights @ values)
            noise.setdefault(name, np.sqrt(weights @ (values - mean) ** 2))
    return figures, noise
