"""Small files in the formats of scanners and microscopes, laid out as those write them."""

import struct

import numpy as np
import pydicom
import pytest
import tifffile
import zarr
from pydicom import uid

PATIENT = "Zebedee^Quill"


def dicom(pixels, **fields):
    """`pixels` is (Y, X) or (frames, Y, X), with a last axis more for colour."""
    dataset = pydicom.Dataset()
    dataset.SOPClassUID, dataset.SeriesInstanceUID = uid.CTImageStorage, "1.2.3"
    dataset.PatientName, dataset.PatientBirthDate = PATIENT, "19310704"
    shown = fields.pop("PhotometricInterpretation", "MONOCHROME2")
    dataset.set_pixel_data(pixels, shown, fields.pop("BitsStored", 8 * pixels.itemsize))
    dataset.update(fields)
    return dataset


def save_dicom(path, dataset):
    path.parent.mkdir(parents=True, exist_ok=True)
    dataset.save_as(path, enforce_file_format=True)
    return path


def save_series(folder, volume, affine=None, prefix="", **fields):
    """`volume` (Z, Y, X) with `affine` from (x, y, z) to LPS. Names and numbers are shuffled."""
    affine = np.diag([-0.5, -0.7, 2.0, 1.0]) if affine is None else affine
    width, height = np.linalg.norm(affine[:3, :2], axis=0)
    numbers, paths = np.random.default_rng(0).permutation(len(volume)).tolist(), []
    for z, plane in enumerate(volume):
        place = {
            "ImagePositionPatient": (affine @ [0, 0, z, 1])[:3].round(6).tolist(),
            "ImageOrientationPatient": (affine[:3, :2] / [width, height])
            .T.round(8)
            .ravel()
            .tolist(),
            "PixelSpacing": [round(height, 6), round(width, 6)],
            "InstanceNumber": numbers[z],
        }
        paths.append(save_dicom(folder / f"{prefix}{numbers[z]}", dicom(plane, **place | fields)))
    return paths


def create_czi(path, **options):
    czi = pytest.importorskip("pylibCZIrw.czi", reason="pylibCZIrw has no wheel for this Python")
    return czi.create_czi(str(path), exist_ok=True, **options)


def save_czi(path, scenes, names=None, **options):
    """Each scene is (C, Z, Y, X), with a last axis more for colour. All lie in one place."""
    with create_czi(path, **options) as file:
        for s, scene in enumerate(scenes):
            for c, z in np.ndindex(scene.shape[:2]):
                file.write(scene[c, z].copy(), (-40, -7), {"C": c, "Z": z}, scene=s)
        names = dict(enumerate(names or ()))
        file.write_metadata(channel_names=names, scale_x=2e-7, scale_y=3e-7, scale_z=2e-6)


def save_zarr(group, levels, axes, scale, version=3, names=(), **options):
    """`group` is a folder. The levels' paths do not begin at 0."""
    group = zarr.open_group(group, mode="a", zarr_format=version)
    datasets = []
    for n, level in enumerate(levels):
        group.create_array(f"s{n + 2}", data=level, **options)
        steps = np.multiply(scale, np.divide(levels[0].shape, level.shape)).tolist()
        datasets.append(
            {"path": f"s{n + 2}", "coordinateTransformations": [{"type": "scale", "scale": steps}]}
        )
    axes = [{"name": a} | ({"unit": "micrometer"} if a in "zyx" else {}) for a in axes]
    metadata = {"multiscales": [{"axes": axes, "datasets": datasets}]}
    metadata["omero"] = {"channels": [{"label": name} for name in names]}
    group.attrs.update({"ome": metadata} if version == 3 else metadata)


def save_svs(path, picture, microns=0.5, levels=2, **options):
    """`picture` is (Y, X, 3). It comes with a thumbnail, a label and a macro picture."""
    note = {"description": f"Aperio Image Library\n|MPP = {microns}|User = {PATIENT}"}
    note |= {"metadata": None, "photometric": "rgb"}
    with tifffile.TiffWriter(path) as tiff:
        for n in range(levels):
            tiff.write(picture[:: 4**n, :: 4**n], tile=(32, 32), **note, **options)
            if not n:
                tiff.write(picture[:9, :9], **note)
        tiff.write(picture[:7, :7], **note)
        tiff.write(picture[:7, :20], subfiletype=9, **note)


def save_lsm(path, stack, names, positions=1):
    """`stack` is (positions * Z, C, Y, X). Every plane is followed by its thumbnail."""
    planes, channels, height, width = stack.shape
    info = np.zeros((), tifffile.TIFF.CZ_LSMINFO)
    fields = {"MagicNumber": 67127628, "StructureSize": info.nbytes, "DimensionP": positions}
    fields |= {"DimensionX": width, "DimensionY": height, "DimensionZ": planes // positions}
    fields |= {"DimensionChannels": channels, "DimensionTime": 1}
    fields |= {"VoxelSizeX": 2e-7, "VoxelSizeY": 3e-7, "VoxelSizeZ": 2e-6}
    for name, value in fields.items():
        info[name] = value
    options = {"photometric": "palette", "colormap": np.ones((3, 2**16), np.uint16)}
    if channels > 1:
        options = {"photometric": "minisblack", "planarconfig": "separate"}
    with tifffile.TiffWriter(path) as tiff:
        for n, plane in enumerate(stack):
            tags = [] if n else [(34412, "B", info.nbytes, info.tobytes(), True)]
            tiff.write(plane.squeeze(), metadata=None, extratags=tags, **options)
            tiff.write(np.zeros((4, 4, 3), np.uint8), metadata=None, subfiletype=1)
    content, before = path.read_bytes(), info.tobytes()
    info["OffsetChannelColors"] = len(content)
    text = b"".join(struct.pack("<I", len(n) + 1) + n.encode() + b"\0" for n in names)
    start = 24 + 4 * channels
    block = struct.pack("<6I", start + len(text), channels, channels, 24, start, 0)
    content = content.replace(before, info.tobytes()) + block.ljust(start, b"\0") + text
    depths = struct.pack("<HHI", 258, 3, 2)  # Zeiss points to two depths, though they fit inline.
    content = content.replace(depths + b"\x10\0\x10\0", depths + struct.pack("<I", len(content)), 1)
    path.write_bytes(content + b"\x10\0\x10\0")


def save_lif(path, images):
    """Each image is a uint8 array and its axes, such as "MZCYX", with 0.5 µm between pixels."""

    def text(string):
        return struct.pack("<BI", 42, len(string)) + string.encode("utf-16-le")

    elements, blocks = "", b""
    for n, (array, axes) in enumerate(images):
        channels, dimensions = "", ""
        for axis, length, stride in zip(axes, array.shape, array.strides, strict=True):
            for c in range(length * (axis in "CS")):
                channels += (
                    f'<ChannelDescription DataType="0" ChannelTag="{(3 - c) * (axis == "S")}" '
                    'Resolution="8" NameOfMeasuredQuantity="" Min="0" Max="255" Unit="" LUTName="" '
                    f'IsLUTInverted="0" BytesInc="{c * stride}" BitInc="0"/>'
                )
            if axis not in "CS":
                dimensions += (
                    f'<DimensionDescription DimID="{" XYZTλ    M".index(axis)}" Origin="0" '
                    f'NumberOfElements="{length}" Length="{5e-7 * (length - 1)}" Unit="m" '
                    f'BytesInc="{stride}" BitInc="0"/>'
                )
        elements += (
            f'<Element Name="{n}"><Data><Image><ImageDescription><Channels>{channels}</Channels>'
            f"<Dimensions>{dimensions}</Dimensions></ImageDescription></Image></Data>"
            f'<Memory Size="{array.nbytes}" MemoryBlockID="B{n}"/></Element>'
        )
        blocks += struct.pack("<IIBQ", 112, 0, 42, array.nbytes) + text(f"B{n}") + array.tobytes()
    xml = (
        f'<Header Version="2"><Element Name="a"><Children>{elements}</Children></Element></Header>'
    )
    path.write_bytes(struct.pack("<II", 112, 0) + text(xml) + blocks)


def save_nd2(path, stack, names, written=None):
    """`stack` is uint16 (P, Z, Y, X, C), or three samples for one name. It may stop early."""

    def item(name, value):
        key = (name + "\0").encode("utf-16-le")
        if isinstance(value, dict):
            body = b"".join(item(*entry) for entry in value.items())
            length = struct.pack("<IQ", len(value), 14 + len(key) + len(body))
            kind, data = 11, length + body + bytes(8 * len(value))
        elif isinstance(value, str):
            kind, data = 8, (value + "\0").encode("utf-16-le")
        else:
            kind, code = {bool: (1, "?"), int: (3, "I"), float: (6, "d")}[type(value)]
            data = struct.pack("<" + code, value)
        return bytes([kind, len(name) + 1]) + key + data

    def chunk(name, data, room):
        return struct.pack("<IIQ", 0x0ABECEDA, room, len(data)) + name.ljust(room, b"\0") + data

    positions, depth, height, width, samples = stack.shape
    frames = stack.reshape(-1, *stack.shape[2:])[:written]
    attributes = {"uiWidth": width, "uiHeight": height, "uiWidthBytes": 2 * width * samples}
    attributes |= {"uiComp": samples, "uiBpcInMemory": 16, "uiBpcSignificant": 16}
    attributes |= {"uiSequenceCount": len(frames), "eCompression": 2, "ePixelType": 1}
    attributes |= {"uiTileWidth": width, "uiTileHeight": height, "dCompressionParam": 0.0}
    slices = {"uiCount": depth, "dZStep": 2.0, "dZLow": 0.0, "dZHigh": 2.0 * depth - 2, "iType": 2}
    point = {"dPosX": 0.0, "dPosY": 0.0, "dPosZ": 0.0, "dPFSOffset": -1.0, "dPosName": ""}
    points = {"uiCount": positions, "Points": {f"i{n:010}": point for n in range(positions)}}
    loops = {"eType": 2, "uLoopPars": points, "uiNextLevelCount": 1}
    loops["ppNextLevelEx"] = {"i0000000000": {"eType": 4, "uLoopPars": slices}}
    planes = {
        f"a{n}": {"sDescription": name, "uiCompCount": samples // len(names), "uiModalityMask": 1}
        | {"pFluorescentProbe": {"m_sName": name}}
        for n, name in enumerate(names)
    }
    picture = {"dCalibration": 0.25, "dAspect": 1.0, "bCalibrated": True}
    picture["sPicturePlanes"] = {"uiCount": len(names), "sPlaneNew": planes, "sSampleSetting": {}}
    chunks = {
        b"ImageAttributesLV!": item("SLxImageAttributes", attributes),
        b"ImageMetadataLV!": item("SLxExperiment", loops),
        b"ImageMetadataSeqLV|0!": item("SLxPictureMetadata", picture),
    } | {b"ImageDataSeq|%d!" % n: bytes(8) + frame.tobytes() for n, frame in enumerate(frames)}
    content = bytearray(chunk(b"ND2 FILE SIGNATURE CHUNK NAME01!", b"Ver3.0".ljust(64, b"\0"), 32))
    index = b""
    for name, data in chunks.items():
        index += name + struct.pack("<QQ", len(content), len(data))
        content += chunk(name, data, 4072)
    index += b"ND2 CHUNK MAP SIGNATURE 0000001!" + struct.pack("<Q", len(content))
    path.write_bytes(content + chunk(b"ND2 FILEMAP SIGNATURE NAME 0001!", index, 32))
