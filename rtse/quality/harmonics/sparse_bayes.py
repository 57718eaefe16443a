"""Which few groups of unknowns explain some readings. It knows nothing of power.

At each order, readings = response @ unknowns + noise of variance one. Every unknown is circular Gaussian, and a group's
members share one level of variance at all orders. Finding those levels is a reweighted l1 problem.
"""

from typing import NamedTuple

import numpy as np

from rtse.arrays import Bools, Complexes, Floats, Ints

_REWEIGHTINGS = 25  # of the sources' levels, from an even start
_MOST_FOUND = 10  # sources: a few meters cannot tell more apart
_BEYOND_CHANCE = 8.0  # in log evidence, beside the logarithm of the number of groups
_LEVELS = np.logspace(-0.5, 7.5, 17)  # over the least that the readings could show
_TEMPER = 0.5  # on the log evidence: the circuit is not exact, and its errors repeat from order to order


class Found(NamedTuple):
    """One cause, and the groups that it could be, the likeliest first."""

    group: Ints
    probability: Floats
    level: Floats


def _adjoint(matrices: Complexes) -> Complexes:
    return matrices.conj().swapaxes(-1, -2)


class SparseBayes:
    """`response` is (order, reading, unknown). `known` is the variance that each unknown has in any case.

    Each of the `shared` patterns of variance has a level that is always fitted.
    """

    def __init__(self, response: Complexes, readings: Complexes, group: Ints, known: Floats, shared: Floats) -> None:
        self._response, self._readings, self._group = response, readings[..., None], group
        self._known, self._shared = known, shared
        self._sizes = np.bincount(group)
        members = np.argsort(group, kind="stable")
        self._by_size = [
            members[self._sizes[group[members]] == size].reshape(-1, size) for size in set(self._sizes) - {0}
        ]
        seen = np.square(np.abs(response)).sum(axis=(0, 1))
        energy = np.square(np.abs(readings)).sum() + readings.size
        self._shared_level = 0.1 * energy / np.maximum(shared @ seen, 1e-30) * (shared @ seen > 1e-30)
        self._even = energy / np.maximum(np.bincount(group, seen), 1e-30) / self._sizes.size

    def variance(self, level: Floats) -> Floats:
        return self._known + self._shared_level @ self._shared + level[self._group]  # type: ignore[no-any-return]

    def _weighted(self, level: Floats) -> tuple[Complexes, Complexes]:
        """The response and the readings, each times the inverse of the readings' covariance."""
        covariance = (self._response * self.variance(level)[:, None]) @ _adjoint(self._response)
        inverse = np.linalg.inv(covariance + np.eye(covariance.shape[-1]))
        return inverse @ self._response, inverse @ self._readings

    def _reweighted(self, level: Floats, times: int) -> Floats:
        for _ in range(times):
            response, readings = self._weighted(level)
            pull = np.square(np.abs(_adjoint(self._response) @ readings)).sum(axis=(0, 2))
            room = np.maximum((self._response.conj() * response).real.sum(axis=(0, 1)), 0)
            self._shared_level *= np.sqrt(self._shared @ pull / np.maximum(self._shared @ room, 1e-300))
            level = level * np.sqrt(np.bincount(self._group, pull) / np.maximum(np.bincount(self._group, room), 1e-300))
        return level

    def _gains(self, level: Floats) -> tuple[Floats, Floats]:
        """What each group would add to the log evidence at its best level, and that level."""
        response, readings = self._weighted(level)
        pull, (gain, best) = (_adjoint(self._response) @ readings)[..., 0], np.zeros((2, self._sizes.size))
        for members in self._by_size:
            ours, weighted = (part[:, :, members].transpose(2, 0, 1, 3) for part in (self._response, response))
            room, axes = np.linalg.eigh(_adjoint(ours) @ weighted)
            along = np.square(np.abs(_adjoint(axes) @ pull[:, members].transpose(1, 0, 2)[..., None]))[..., 0]
            room, along = np.maximum(room, 0).reshape(len(members), 1, -1), along.reshape(len(members), 1, -1)
            tried = _LEVELS[:, None] / np.maximum(room.max(axis=2, keepdims=True), 1e-30)
            gains = (tried * along / (1 + tried * room) - np.log1p(tried * room)).sum(axis=2)
            own, top = self._group[members[:, 0]], gains.argmax(axis=1)[:, None]
            gain[own], best[own] = (np.take_along_axis(part, top, 1)[:, 0] for part in (gains, tried[..., 0]))
        return gain, best

    def search(self, allowed: Bools) -> tuple[list[Found], Floats]:
        """The causes among the `allowed` groups, and the levels with each cause shared among its places."""
        level = self._reweighted(self._even * allowed, _REWEIGHTINGS)
        # l1 spreads a cause over the groups that look alike. Each is put back at its one best place, or dropped.
        strongest = np.argsort(-level / self._even)[:_MOST_FOUND]
        level = self._reweighted(np.where(np.isin(np.arange(level.size), strongest), level, 0), 3)
        causes, threshold = (
            strongest[level[strongest] > 0][::-1].tolist(),
            np.log(max(allowed.sum(), 1)) + _BEYOND_CHANCE,
        )
        for _ in range(3):
            found, before = [], causes
            for cause in [*causes, *[None] * (len(causes) < _MOST_FOUND)]:
                level[cause if cause is not None else []] = 0
                gain, best = self._gains(level)
                gain = np.where(allowed & (level == 0), gain, -np.inf)
                if gain.max() > threshold:
                    places = np.argsort(-gain)[:20]
                    odds = np.exp(_TEMPER * (gain[places] - gain.max()))
                    found.append(Found(places, odds / odds.sum(), best[places]))
                    level[places[0]] = best[places[0]]
            level, causes = self._reweighted(level, 8), [int(cause.group[0]) for cause in found]
            if causes == before:
                break
        shared_out = np.zeros(level.size)
        for cause in found:
            np.add.at(shared_out, cause.group, cause.probability * cause.level)
        return found, shared_out

    def posterior(self, level: Floats, draws: int) -> tuple[Complexes, Complexes]:
        """The unknowns' mean, as (order, unknown); and so many draws of their error, as (order, unknown, draw)."""
        rng, variance = np.random.default_rng(0), self.variance(level)[..., None]
        gain = variance * _adjoint(self._weighted(level)[0])
        prior, noise = (
            rng.normal(size=(*shape, 2 * draws)).view(complex) / 2**0.5
            for shape in (gain.shape[:2], self._readings.shape[:2])
        )
        prior *= np.sqrt(variance)
        return (gain @ self._readings)[..., 0], prior - gain @ (self._response @ prior + noise)
