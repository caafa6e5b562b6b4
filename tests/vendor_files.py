"""Small files in the vendors' formats."""

import contextlib
import struct
from types import SimpleNamespace as Fields

import numpy as np

LIF_DIMENSIONS = {"X": 1, "Y": 2, "Z": 3, "T": 4, "E": 5, "M": 10}


def lif_image(array, letters, extra="", row_padding=0, kept=1.0):
    """Return the XML and the bytes of uint8 pixels, in steps of 0.1 µm. S is stored as BGR."""
    array = array[..., ::-1] if "S" in letters else array
    rows = array.reshape(*array.shape[: letters.index("X")], -1)
    rows = np.ascontiguousarray(np.pad(rows, [(0, 0)] * (rows.ndim - 1) + [(0, row_padding)]))
    strides = dict(zip(letters, rows.strides[:-1], strict=False))
    strides |= {"X": 3, "S": 1} if "S" in letters else {"X": 1}
    sizes = dict(zip(letters, array.shape, strict=True))
    colour = "S" if "S" in letters else "C"
    channels = "".join(
        f'<ChannelDescription DataType="0" ChannelTag="{3 - n if colour == "S" else 0}" '
        'Resolution="8" NameOfMeasuredQuantity="" Min="0" Max="255" Unit="" LUTName="Green" '
        f'IsLUTInverted="0" BytesInc="{n * strides.get(colour, 0)}" BitInc="0"/>'
        for n in range(sizes.get(colour, 1))
    )
    axes = "".join(
        f'<DimensionDescription DimID="{number}" NumberOfElements="{sizes[x]}" Origin="0" '
        f'Length="{(sizes[x] - 1) * 1e-7}" Unit="m" BytesInc="{strides[x]}" BitInc="0"/>'
        for x, number in LIF_DIMENSIONS.items()
        if x in letters
    )
    description = f"<Channels>{channels}</Channels><Dimensions>{axes}</Dimensions>"
    content = rows.tobytes()[: round(kept * rows.size)]
    return f"<Image><ImageDescription>{description}</ImageDescription>{extra}</Image>", content


def write_lif(path, *images):
    elements = "".join(
        f'<Element Name="image{n}"><Data>{xml}</Data>'
        f'<Memory Size="{len(content)}" MemoryBlockID="M{n}"/></Element>'
        for n, (xml, content) in enumerate(images)
    )
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="a">'
        f"<Children>{elements}</Children></Element></LMSDataContainerHeader>"
    )
    parts = [struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)), xml.encode("utf-16-le")]
    for n, (_, content) in enumerate(images):
        header = struct.pack("<IIBQBI", 0x70, 18, 0x2A, len(content), 0x2A, 2)
        parts += [header, f"M{n}".encode("utf-16-le"), content]
    path.write_bytes(b"".join(parts))


def write_czi(path, tiles, **metadata):
    """Each tile is its pixels, its coordinates with S for the scene, and its x."""
    from pylibCZIrw import czi

    with czi.create_czi(str(path), exist_ok=True) as file:
        for pixels, place, left in tiles:
            plane = {key: at for key, at in place.items() if key != "S"}
            file.write(pixels[..., None], location=(left, 0), plane=plane, scene=place.get("S", 0))
        file.write_metadata(scale_x=1e-7, scale_y=1e-7, **metadata)


def write_dv(path, stack, panels=1, sequence=0, **metadata):
    import mrc

    mrc.imwrite(str(path), np.uint16(stack), metadata={"dx": 0.1, "dy": 0.1, "dz": 0.3} | metadata)
    content = bytearray(path.read_bytes())
    struct.pack_into("<hh", content, 160, 100, 10612)  # The image type, and a 60x/1.42 lens.
    struct.pack_into("<h", content, 182, sequence)
    struct.pack_into("<i", content, 880, panels)
    path.write_bytes(content)


def stand_in_for_nd2(monkeypatch, path, frames, sizes, flags=("camera",), experiment=()):
    """No library writes ND2, so this replaces its reader. Return the list of its openings."""
    channels = [
        Fields(
            channel=Fields(
                name="", color=(0, 255, 0), emissionLambdaNm=520, excitationLambdaNm=488
            ),
            volume=Fields(axesCalibrated=(True, True, False)),
            microscope=Fields(
                objectiveNumericalAperture=1.4,
                immersionRefractiveIndex=1.515,
                objectiveMagnification=100,
                zoomMagnification=1,
                pinholeDiameterUm=50 if "Confocal" in flag else None,
                modalityFlags=["fluorescence", flag],
            ),
        )
        for flag in flags
    ]
    file = Fields(
        sizes=sizes,
        dtype=np.dtype("u1"),
        voxel_size=lambda: Fields(x=0.1, y=0.1, z=1.0),
        is_legacy=False,
        metadata=Fields(channels=channels),
        experiment=experiment,
        read_frame=frames.__getitem__,
        _rdr=Fields(_frame_offsets=frames),
    )
    openings = []
    monkeypatch.setattr("nd2.ND2File", lambda _: openings.append(1) or contextlib.nullcontext(file))
    path.touch()
    return openings
