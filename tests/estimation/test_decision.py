"""The choice of a kernel, and the strength of the case for it, from made-up scores and gains."""

import numpy as np
import pytest
import scenes
import torch

from napari_dprior.estimation.planes.candidate import Candidate, Source
from napari_dprior.estimation.planes.decision import Decision
from napari_dprior.estimation.planes.ranking import Ranking
from napari_dprior.estimation.planes.score import Trial
from napari_dprior.operators import kernels

NARROW, WIDE = (torch.tensor(scenes.disc(radius)).float() for radius in (2, 5))


def decision(scores, gains):
    """Decide between no blur, the narrow disc and the wide one."""
    blurs = [Candidate(Source.DISC, kernel) for kernel in (NARROW, WIDE)]
    trials = [Trial(one, 0, {}) for one in [Candidate.no_blur(torch.device("cpu")), *blurs]]
    return Decision(Ranking(trials, np.float64(scores)), np.float64(gains), temperature=0.8)


@pytest.mark.parametrize(("lead_of_wide", "chosen"), [(0.3, NARROW), (5, WIDE)])
def test_the_kernel_that_risks_more_needs_a_clear_lead(lead_of_wide, chosen):
    found = decision([-5, 0, lead_of_wide], [[4, -6], [2, 5]])
    assert kernels.area(found.kernel) == pytest.approx(kernels.area(chosen), rel=0.2)


def test_a_near_tie_does_not_make_the_kernel_jump():
    one, other = (decision([-5, 0, lead], [[4, 3], [3, 4]]).kernel for lead in (-0.02, 0.02))
    assert kernels.likeness(one, other) > 0.99


def test_a_doubtful_blur_counts_for_more_if_removing_it_would_win_much():
    slight, strong, huge = (decision([0, 0, 0], np.full((2, 2), g)).lead for g in (0.2, 2.5, 30))
    assert slight + 2 < strong
    assert huge < strong + 1  # No gain outweighs a clear lead of no blur.
