"""The classic restoration runs as many iterations as it is told, and says how many ran."""

import numpy as np
import pytest
import scenes

from napari_dprior import deblur, deconvolve
from napari_dprior.io.record import of_result
from napari_dprior.restoration.richardson_lucy import RichardsonLucy

pytestmark = pytest.mark.usefixtures("stand_in")
STACK = scenes.z_stack(side=32)[0]


def test_a_stack_gets_exactly_so_many(monkeypatch):
    calls, update = [], RichardsonLucy.update
    monkeypatch.setattr(RichardsonLucy, "update", lambda *a: calls.append(1) or update(*a))
    deconvolve(STACK, scenes.psf_3d(), z_axis=0, restoration="classic", iterations=7)
    assert len(calls) == 7


@pytest.mark.parametrize(("image", "z_axis"), [(STACK, 0), (scenes.shaken()[:64, :64], None)])
def test_the_number_in_the_record_repeats_the_run(image, z_axis):
    found = deblur(image, z_axis=z_axis, restoration="classic")
    count = of_result(found)["iterations"]
    same, more = (deblur(image, **found.options | {"iterations": n}) for n in (count, count + 3))
    np.testing.assert_array_equal(same.latent, found.latent)
    assert more.iterations == count + 3
    assert not np.array_equal(more.latent, found.latent)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"iterations": 5}, "'classic'"), ({"iterations": 0, "restoration": "classic"}, "from 1")],
)
def test_what_cannot_work_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        deconvolve(STACK, scenes.psf_3d(), z_axis=0, **options)
