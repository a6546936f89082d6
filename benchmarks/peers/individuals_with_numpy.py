"""One replicate of the individuals' model in plain NumPy."""

import numpy as np

POPULATION, SEEKING, DISSOLUTION = [500, 300, 200], [0.1, 0.3, 0.8], [0.1, 0.2, 0.3]
TOLERANCE, STEPS = 10.0, 1000


def replicate(seed: int) -> float:
    """The correlation of partners to date in the last pairs. It tallies what jmix does too."""
    random, group = np.random.default_rng(seed), np.repeat(np.arange(3), POPULATION)
    seeking, leaving = np.take(SEEKING, group), np.take(DISSOLUTION, group)
    partner, partners, formed = np.full(len(group), -1), np.zeros(len(group), int), np.zeros(9, int)
    searches = np.zeros(len(group), int)
    for _ in range(STEPS):
        acts, single = random.random(len(group)), partner < 0
        seekers = random.permutation(np.flatnonzero(single & (acts < seeking)))
        searches[seekers] += 1
        leavers = np.flatnonzero(~single & (acts < leaving))
        partner[partner[leavers]] = partner[leavers] = -1
        first, second = seekers[: len(seekers) // 2 * 2].reshape(2, -1)
        accepted = (
            random.random(len(first)) * (TOLERANCE + np.abs(partners[first] - partners[second]))
            < TOLERANCE
        )
        first, second = first[accepted], second[accepted]
        partner[first], partner[second] = second, first
        partners[first] += 1
        partners[second] += 1
        formed += np.bincount(3 * group[first] + group[second], minlength=9)
    paired = np.flatnonzero(partner >= 0)
    return float(np.corrcoef(partners[paired], partners[partner[paired]])[0, 1])
