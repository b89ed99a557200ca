"""SigMF recordings: a pair of files, or an uncompressed archive of one.

The sigmf package maps the samples into memory, where all that has been read stays resident. So
it only names the sample types here, and the samples are read as any other binary ones are.
"""

import contextlib
import datetime as dt
import hashlib
import json
import tarfile
from pathlib import Path
from typing import Any, BinaryIO

from tankbench.processing.errors import InputError

from ..parsing.text import MAX_TEXT_BYTES, read_text
from .binary import BinaryRecording, file_size, given_center, given_rate
from .opener import sibling
from .options import MAX_RATE_HZ, ReadOptions, SampleType
from .recording import Recording, damaged, reading
from .timing.gaps import ROUNDING_S, Gap, gaps_between

_PIECE_BYTES = 1 << 22
# SigMF has no way to say that a capture begins at an unknown time after the one before it.
UNTIMED_GAP = "tankbench:after_gap"


class _SigmfRecording(BinaryRecording):
    sha512: str | None = None
    dataset_span = (0, 0)

    def verify(self) -> bool:
        if not self.sha512:
            return False
        digest = hashlib.sha512()
        position, size = self.dataset_span
        with reading(self.path):
            self._file.seek(position)
            for done in range(0, size, _PIECE_BYTES):
                digest.update(self._file.read(min(_PIECE_BYTES, size - done)))
        if digest.hexdigest() != str(self.sha512).lower():
            raise damaged(self.path, "its samples do not match core:sha512")
        return True


def _sample_type(path: Path, datatype: Any) -> SampleType:
    from sigmf import error, sigmffile

    try:
        info = sigmffile.dtype_info(datatype)
    except error.SigMFError, LookupError, ValueError, AttributeError:
        raise InputError(
            f"{path}: core:datatype is {datatype!r}; SigMF's are like ri16_le or cf32_le."
        ) from None
    dtype = info["component_dtype"]
    return SampleType(dtype, dtype.itemsize, info["is_complex"])


def _from_archive(path: Path, file: BinaryIO) -> tuple[str, tuple[int, int]]:
    try:
        with tarfile.open(fileobj=file, mode="r:") as archive:
            metas, datas = (
                [member for member in archive if member.isfile() and member.name.endswith(suffix)]
                for suffix in (".sigmf-meta", ".sigmf-data")
            )
    except tarfile.TarError as error:
        raise damaged(path, f"it is no whole tar archive: {error}") from None
    if len(metas) != 1 or len(datas) != 1 or datas[0].issparse():
        raise InputError(f"{path}: holds {len(datas)} recordings; unpack it with tar first.")
    file.seek(metas[0].offset_data)
    text = file.read(min(metas[0].size, MAX_TEXT_BYTES)).decode("utf-8-sig")
    return text, (datas[0].offset_data, datas[0].size)


def _times(recording: Recording, segments: list[dict[str, Any]], offset: int) -> None:
    """The start and the gaps. ``core:global_index`` counts samples, so it outranks the clock."""
    rate = recording.sample_rate_hz
    gaps: dict[int, float | None] = {}
    counted: set[int] = set()
    # Each time that is stated, by its sample: the seconds lost before it by count, and the time.
    stamps: dict[int, tuple[float, dt.datetime]] = {}
    lost_s, shift = 0.0, None
    for segment in sorted(segments, key=lambda segment: segment.get("core:sample_start", 0)):
        start = segment.get("core:sample_start", offset)
        index = max(0, start - offset)
        if segment.get(UNTIMED_GAP):
            gaps[index] = None
        if shift is None or "core:global_index" in segment:
            before, shift = shift, segment.get("core:global_index", start) - start
            if before is not None and shift < before:  # the count began again
                gaps[index] = None
            elif before is not None:
                counted.add(index)
                if shift > before:
                    gaps[index] = (shift - before) / rate
                    lost_s += (shift - before) / rate
        if moment := _moment(recording, segment):
            # A file of a series may repeat a capture that began in an earlier one.
            stamps[start - offset] = lost_s, moment
    if stamps:
        first, (lost_s, moment) = next(iter(stamps.items()))
        recording.start_utc = moment - dt.timedelta(seconds=first / rate + lost_s)
        recording.record(start_source="core:datetime")
        clock = [(i, (at - moment).total_seconds() - lost) for i, (lost, at) in stamps.items()]
        for index, more_s in gaps_between(clock, rate):
            # Where the clock leaves the count by more than rounding, the count stood still.
            if more_s and (index not in counted or abs(more_s) >= ROUNDING_S):
                gaps[index] = (gaps.get(index) or 0) + more_s
    recording.set_gaps(Gap(*gap) for gap in gaps.items())


def _moment(recording: Recording, segment: dict[str, Any]) -> dt.datetime | None:
    if "core:datetime" not in segment:
        return None
    try:
        moment = dt.datetime.fromisoformat(segment["core:datetime"])
    except TypeError, ValueError:
        recording.notes += (f"core:datetime {segment['core:datetime']!r} is not a time.",)
        return None
    return moment.astimezone(dt.UTC) if moment.tzinfo else moment.replace(tzinfo=dt.UTC)


def _annotations(meta: dict[str, Any], offset: int) -> list[dict[str, Any]]:
    """The file's annotations, with their samples counted from the first that is stored."""
    return [
        annotation | {"core:sample_start": annotation["core:sample_start"] - offset}
        for annotation in meta.get("annotations") or ()
        if isinstance(annotation, dict) and isinstance(annotation.get("core:sample_start"), int)
    ]


def cut_annotations(recording: Recording, start: int, stop: int) -> list[dict[str, Any]]:
    """A recording's annotations that lie from ``start`` to ``stop``, counted from there."""
    kept, listed = [], recording.metadata.get("sigmf_annotations")
    for annotation in listed if isinstance(listed, list) else ():
        if not (isinstance(annotation, dict) and "core:sample_start" in annotation):
            continue  # a user's own entry of that name
        first, count = annotation["core:sample_start"], annotation.get("core:sample_count")
        last = first + count if isinstance(count, int) else stop
        if first < stop and (last > start or first >= start):
            place = {"core:sample_start": max(first - start, 0)}
            if isinstance(count, int):
                place["core:sample_count"] = min(last, stop) - max(first, start)
            kept.append(annotation | place)
    return sorted(kept, key=lambda annotation: annotation["core:sample_start"])


def open_sigmf(path: Path, file: BinaryIO, options: ReadOptions) -> Recording:
    """A recording, by the name of its metadata, its samples or its archive."""
    archived = path.suffix.lower() == ".sigmf"
    meta_path = path if archived else sibling(path, ".sigmf-meta")
    if archived:
        text, span = _from_archive(path, file)
    elif meta_path.exists():
        text = read_text(meta_path, strict=False)
    else:
        raise InputError(f"{path}: has no {meta_path.name} beside it to say what it holds.")
    meta = json.loads(text)
    if not isinstance(meta, dict) or "core:datatype" not in meta.get("global", ()):
        raise damaged(meta_path, "it has no core:datatype")
    core, segments = meta["global"], meta.get("captures") or [{}]
    if core.get("core:metadata_only") and not sibling(path, ".sigmf-data").exists():
        raise InputError(f"{meta_path}: is metadata only, and comes with no samples.")
    kind = _sample_type(meta_path, core["core:datatype"])
    centers = {segment.get("core:frequency") for segment in segments} - {None}
    retuned = kind.paired and len(centers) > 1
    if retuned or any(segment.get("core:header_bytes") for segment in segments[1:]):
        raise InputError(
            f"{meta_path}: its captures differ in frequency or have headers between them; split "
            "it into one recording for each."
        )

    with contextlib.ExitStack() as resources:
        if not archived:
            name = core.get("core:dataset")
            data_path = path.with_name(Path(name).name) if name else sibling(path, ".sigmf-data")
            file = resources.enter_context(data_path.open("rb"))
            span = 0, file_size(file)
        header = max(0, int(segments[0].get("core:header_bytes", 0)))
        trailer = max(0, int(core.get("core:trailing_bytes", 0)))
        body = span[0] + header, span[1] - header - trailer
        rate = float(core.get("core:sample_rate") or given_rate(meta_path, options))
        channels = int(core.get("core:num_channels", 1))
        recording = _SigmfRecording(meta_path, "SigMF", file, body, kind, rate, channels)
        recording.sha512, recording.dataset_span = core.get("core:sha512"), span
        recording.metadata = {"sigmf": core}
        offset = core.get("core:offset", 0)
        recording.sample_count = int(offset)
        if annotations := _annotations(meta, offset):
            recording.metadata["sigmf_annotations"] = annotations
        if not core.get("core:sample_rate"):
            recording.record("sample_rate_hz", rate_source="--sample-rate")
        if kind.paired:
            # The user's frequency comes first: a radio's may include an up-converter's.
            own = options.center_hz is None and centers
            recording.center_hz = float(centers.pop()) if own else given_center(meta_path, options)
            if not 0 <= recording.center_hz <= MAX_RATE_HZ:
                raise damaged(meta_path, f"core:frequency is {recording.center_hz:g}")
        _times(recording, segments, offset)
        if body[1] % (kind.size * channels):
            recording.cut_short = recording.truncated = True
            recording.notes += ("The file is truncated in the midst of a sample.",)
        recording.resources.enter_context(resources.pop_all())
    return recording
