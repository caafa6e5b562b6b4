import torch

from napari_dprior.estimation import contest
from napari_dprior.estimation.candidate import Candidates, Source
from napari_dprior.operators import kernels
from napari_dprior.psf import shapes


def gaussian(width, size):
    return shapes.gaussians(torch.tensor([width]), torch.zeros(1, 2), size)


def test_a_blend_weighs_the_lenses_by_their_shares_and_leaves_out_a_drift():
    narrow, wide = gaussian(1.0, 7), gaussian(2.0, 13)
    offers = {Source.GAUSSIAN: narrow, Source.DRIFT: torch.eye(9)[None] / 9, Source.FOCUS: wide}
    entries = [
        contest.Entry(Candidates(source, offer, torch.zeros(1)), torch.zeros(2, 1))
        for source, offer in offers.items()
    ]
    # Log-probabilities are known only up to a constant, which may be far from zero.
    log_shares = torch.tensor([3.0, 50.0, 1.0]).log() - 200
    expected = 0.75 * kernels.framed(narrow[0], 13) + 0.25 * wide[0]
    torch.testing.assert_close(contest._blend(entries, log_shares), expected)
