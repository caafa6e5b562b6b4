import torch

from napari_dprior.operators.volume import Recycler, slabs

LARGE = torch.empty(4, 512, 512)


def test_memory_is_used_again_only_when_no_view_of_it_is_left():
    memory = Recycler()
    first = memory.empty(LARGE).fill_(1)
    address, view = first.data_ptr(), first[1:, 3]
    del first
    second = memory.empty(LARGE).fill_(2)
    assert (view == 1).all()
    del view
    third = memory.empty(LARGE)
    assert third.data_ptr() == address != second.data_ptr()
    assert (third == 1).all()


def test_slabs_cover_their_tensors_once():
    counts, numbers = torch.zeros(5, 512, 512), torch.arange(5.0)
    parts = list(slabs(counts, numbers))
    for part, number in parts:
        part += number[:, None, None] + 1
    assert len(parts) > 1
    assert counts[:, 7, 7].tolist() == [1, 2, 3, 4, 5]
