"""Where the frames of DICOM files lie, and how they stack into a volume."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydicom import Dataset, datadict

from imtl_jax.formats.geometry import LPS_TO_RAS
from imtl_jax.formats.stored import Refusal, check_header

_CENTIMETRES = 3  # The code of an ultrasound region's unit.
_SAME_PLACE = 1e-3  # mm
_UNEVEN = 0.05  # Of a step. Positions are often rounded to 0.01 mm.
_TIMES = ("TemporalPositionIdentifier", "TriggerTime")
_REPEATS = (*_TIMES, "EchoNumbers", "AcquisitionNumber", "InstanceNumber")


class Frame(NamedTuple):
    dataset: Dataset
    groups: tuple[Dataset, ...]  # An enhanced file's own and shared functional groups.
    position: tuple[float, ...] | None  # Of its first pixel, in LPS mm.
    orientation: tuple[float, ...] | None  # The directions of X and Y.
    spacing: tuple[float, ...] | None  # Y, X
    slope: float
    intercept: float

    @property
    def step(self) -> Any:
        """Between slices, as the header states it."""
        return _value(self.dataset, self.groups, "PixelMeasures", "SpacingBetweenSlices")


class Stack(NamedTuple):
    order: np.ndarray  # (repeats, slices), indices of frames
    axes: str  # The letters of those two axes.
    affine: np.ndarray | None  # (4, 4) from (x, y, z) indices to RAS mm


def field(dataset: Dataset, keyword: str) -> Any:
    """`dataset.get`, which is slow to find that a field is absent, as most are."""
    tag = datadict.keyword_dict[keyword]
    return dataset[tag].value if tag in dataset.keys() else None  # noqa: SIM118


def frames_of(dataset: Dataset) -> list[Frame]:
    count = int(field(dataset, "NumberOfFrames") or 1)
    check_header((count, dataset.Rows, dataset.Columns), np.uint8)
    shared = tuple(field(dataset, "SharedFunctionalGroupsSequence") or ())
    if own := field(dataset, "PerFrameFunctionalGroupsSequence"):
        common = _frame(dataset, shared)
        return [_own_frame(common, (own[n], *shared)) for n in range(count)]
    frame = _frame(dataset, shared)
    if count == 1:
        return [frame]
    offsets = _numbers(field(dataset, "GridFrameOffsetVector"), count)  # A grid of doses.
    if offsets is None or frame.position is None or frame.orientation is None:
        return [frame._replace(position=None)] * count
    normal = np.cross(frame.orientation[:3], frame.orientation[3:])
    places = frame.position + np.outer(np.subtract(offsets, offsets[0]), normal)
    return [frame._replace(position=tuple(place)) for place in places]


def _frame(dataset: Dataset, groups: tuple[Dataset, ...]) -> Frame:
    slope = _value(dataset, groups, "PixelValueTransformation", "RescaleSlope")
    return Frame(
        dataset,
        groups,
        _numbers(_value(dataset, groups, "PlanePosition", "ImagePositionPatient"), 3),
        _numbers(_value(dataset, groups, "PlaneOrientation", "ImageOrientationPatient"), 6),
        _numbers(_value(dataset, groups, "PixelMeasures", "PixelSpacing"), 2)
        or _numbers(field(dataset, "ImagerPixelSpacing"), 2)
        or _ultrasound_spacing(dataset),
        float(slope or field(dataset, "DoseGridScaling") or 1),
        float(_value(dataset, groups, "PixelValueTransformation", "RescaleIntercept") or 0),
    )


def _own_frame(common: Frame, groups: tuple[Dataset, ...]) -> Frame:
    """Most often only the position is a frame's own, and the rest need not be looked up again."""
    own = ("PlaneOrientation", "PixelMeasures", "PixelValueTransformation")
    if any(field(groups[0], f"{name}Sequence") for name in own):
        return _frame(common.dataset, groups)
    position = _value(common.dataset, groups, "PlanePosition", "ImagePositionPatient")
    return common._replace(groups=groups, position=_numbers(position, 3))


def _value(dataset: Dataset, groups: Sequence[Dataset], sequence: str, keyword: str) -> Any:
    for group in groups:
        for item in field(group, f"{sequence}Sequence") or ():
            if (value := field(item, keyword)) is not None:
                return value
    return field(dataset, keyword)


def _numbers(value: Any, count: int) -> tuple[float, ...] | None:
    """None for a field that is absent, empty or malformed."""
    try:
        numbers = tuple(map(float, value))
    except (TypeError, ValueError):
        return None
    return numbers if len(numbers) == count and abs(sum(numbers)) < np.inf else None


def _ultrasound_spacing(dataset: Dataset) -> tuple[float, ...] | None:
    """That of the regions which show tissue, if they agree."""
    spacings = {
        (10 * abs(region.PhysicalDeltaY), 10 * abs(region.PhysicalDeltaX))
        for region in field(dataset, "SequenceOfUltrasoundRegions") or ()
        if all(region.get(f"PhysicalUnits{axis}Direction") == _CENTIMETRES for axis in "XY")
    }
    return spacings.pop() if len(spacings) == 1 else None


def stack(frames: Sequence[Frame]) -> Stack:
    """Slices ascend along their normal. Frames in one place are time, or else echoes and so on."""
    first = frames[0]
    if any(frame.position is None or frame.orientation is None for frame in frames):
        if any(frame.dataset is not first.dataset for frame in frames):
            raise Refusal("its files have no positions, so they are not one volume; list each file")
        sliced = "SliceVector" in first.dataset or first.step
        return Stack(np.arange(len(frames))[None], "?Z" if sliced else "?T", None)
    across, down = np.reshape(np.array(first.orientation), (2, 3))
    normal = across[[1, 2, 0]] * down[[2, 0, 1]] - across[[2, 0, 1]] * down[[1, 2, 0]]
    order, letter, step = np.zeros((1, 1), int), "?", normal
    if frames[1:]:
        order, step = _sort(frames, normal)
        order, letter = _sort_repeats(frames, order)
    height, width = first.spacing if first.spacing and min(first.spacing) > 0 else (1, 1)
    affine = np.eye(4)
    affine[:3] = np.array([across * width, down * height, step, frames[order[0, 0]].position]).T
    return Stack(order, letter + "Z", LPS_TO_RAS @ affine)


def _sort(frames: Sequence[Frame], normal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The frames (repeats, slices), and the step (3,) from each slice to the next."""
    grids = np.array([(*(f.orientation or ()), *(f.spacing or (0, 0))) for f in frames])
    if np.ptp(grids, axis=0).max() > 1e-3:
        raise Refusal("its slices differ in orientation or in pixel spacing")
    positions = np.array([frame.position for frame in frames])
    heights = positions @ normal
    order = np.argsort(heights, kind="stable")
    starts = np.flatnonzero(np.diff(heights[order], prepend=-np.inf) > _SAME_PLACE)
    counts = np.diff(starts, append=len(frames))
    if counts.min() < counts.max():
        odd = _name(frames[order[starts[np.abs(counts - np.median(counts)).argmax()]]])
        raise Refusal(f"a slice is repeated or missing at the position of {odd}")
    order = order.reshape(len(starts), -1).T
    if len(starts) == 1:
        return order, normal
    gaps = np.diff(heights[order[0]])
    usual = np.sort(gaps)[(len(gaps) - 1) // 2]
    worst = np.abs(gaps - usual).argmax()
    if abs(gaps[worst] - usual) > _UNEVEN * usual:
        steps = gaps[worst] / usual
        missing = steps > 1.5 and abs(steps - round(steps)) < _UNEVEN
        before, after = (_name(frames[n]) for n in order[0, worst : worst + 2])
        raise Refusal(
            f"{'a slice is missing' if missing else 'its slice spacing is uneven'}: the gap "
            f"between {before} and {after} is {gaps[worst]:.4g} mm, and elsewhere {usual:.4g} mm"
        )
    return order, (positions[order[0, -1]] - positions[order[0, 0]]) / len(gaps)


def _sort_repeats(frames: Sequence[Frame], order: np.ndarray) -> tuple[np.ndarray, str]:
    if len(order) == 1:
        return order, "?"
    keys = [
        (
            _value(frame.dataset, frame.groups, "FrameContent", "TemporalPositionIndex") or 0,
            *((_numbers([field(frame.dataset, keyword)], 1) or (0,))[0] for keyword in _REPEATS),
        )
        for frame in frames
    ]
    columns = [sorted(column, key=lambda n: (keys[n], n)) for column in order.T]
    for a, b in (pair for column in columns for pair in itertools.pairwise(column)):
        if keys[a] == keys[b] and frames[a].dataset is not frames[b].dataset:
            raise Refusal(f"a slice is repeated, in {_name(frames[a])} and {_name(frames[b])}")
    times = {keys[n][: 1 + len(_TIMES)] for n in columns[0]}
    return np.array(columns).T, "T" if len(times) == len(order) else "?"


def _name(frame: Frame) -> str:
    return Path(str(frame.dataset.filename)).name
