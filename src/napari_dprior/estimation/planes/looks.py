"""Show the estimator network some planes, at any scale and in any of the eight orientations."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from napari_dprior.estimation.planes.inference import Opinion, View, first_look, look_again
from napari_dprior.networks.estimator import Estimator
from napari_dprior.operators import kernels
from napari_dprior.sensor.observation import Observation

ORIENTATIONS = 8


class Finding(NamedTuple):
    """The network's `Answer` for some groups of planes, with ``(groups, n, n)`` kernels."""

    likeliest: Tensor
    cautious: Tensor
    opinion: Opinion
    latent: Tensor

    @classmethod
    def mean(cls, findings: Sequence["Finding"], weights: Tensor | None = None) -> "Finding":
        """Average findings, each moved to where it best matches the last, and in its frame."""
        last, count = findings[-1], len(findings)
        shares = last.likeliest.new_full((count,), 1 / count) if weights is None else weights
        pairs = [
            torch.stack(list(map(_laid_on, one.likeliest, one.cautious, last.likeliest)), 1)
            for one in findings
        ]
        opinions = zip(*(one.opinion for one in findings), strict=True)
        opinion = Opinion(*(torch.tensordot(shares, torch.stack(rows), 1) for rows in opinions))
        likeliest, cautious = torch.tensordot(shares, torch.stack(pairs), 1)
        return cls(likeliest, cautious, opinion, last.latent)


class Looks:
    """Looks at planes that were halved `level` times. Each takes the next orientation.

    Successive planes form so many equal `groups`, each of which shares a blur.
    """

    def __init__(
        self,
        network: Estimator,
        observed: Observation,
        level: int,
        optics: Tensor,
        check: Callable[[], None],
        groups: int = 1,
    ) -> None:
        self._network, self._observed, self._check = network, observed, check
        self._settings, self._turn = (groups, level, optics), 0

    def first(self, size: int, count: int = 1) -> Tensor:
        """Return the mean kernels of `count` first looks."""
        found = []
        for _ in range(count):
            view, _, upright = self._next()
            found.append(upright(first_look(self._network, view, size)[0]))
        return torch.cat(found, 1).mean(1)

    def again(self, given: Tensor) -> Finding:
        """Improve ``(groups, n, n)`` kernels."""
        view, turned, upright = self._next()
        answer = look_again(self._network, view, turned(given[:, None]))
        likeliest, cautious = (upright(k)[:, 0] for k in (answer.likeliest, answer.cautious))
        return Finding(likeliest, cautious, answer.opinion, upright(answer.latent))

    def repeated(self, given: Tensor, count: int) -> list[Finding]:
        """Look so many times, each time with the kernels of the last."""
        found = [self.again(given)]
        while len(found) < count:
            found.append(self.again(found[-1].likeliest))
        return found

    def _next(self) -> tuple[View, Callable[[Tensor], Tensor], Callable[[Tensor], Tensor]]:
        self._check()
        # Half turns come first, since a lopsided error is the likeliest bias.
        turns, flips = (0, 2, 1, 3)[self._turn % 4], [-1] * (self._turn % ORIENTATIONS > 3)
        self._turn += 1

        def turned(images: Tensor) -> Tensor:
            return images.rot90(turns, (2, 3)).flip(flips).contiguous()

        def upright(images: Tensor) -> Tensor:
            return images.flip(flips).rot90(-turns, (2, 3))

        return View.of(self._observed.cropped(turned), *self._settings), turned, upright


def _laid_on(likeliest: Tensor, cautious: Tensor, target: Tensor) -> Tensor:
    both = kernels.framed(torch.stack([likeliest, cautious]), len(target))
    return both.roll(kernels.best_shift(both[0], target), (1, 2))
