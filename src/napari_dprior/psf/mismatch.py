"""How a wrong PSF shows in a restoration."""

from torch import Tensor

from napari_dprior.operators.fourier import power

# Frequencies that are weaker than this share of the OTF's typical size are hardly restored.
_FLOOR = 0.3


def restoring_filter(used: Tensor, true: Tensor | None = None) -> Tensor:
    """Return the filter that turns ``used - true`` into a restoration's relative error.

    Both are OTFs. It is a regularised ``1 / used``; giving `true` keeps it bounded if they differ
    greatly.
    """
    strength = power(used)
    floor = _FLOOR * strength.sum() / strength.sqrt().sum()
    if true is not None:
        strength = (strength + power(true)) / 2
    return used.conj() / (strength + floor**2)
