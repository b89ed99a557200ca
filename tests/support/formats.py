"""One signal written in every form that an archive may hold, by writers other than ours."""

import json
import struct
import tarfile

import h5py
import numpy as np
import scipy.io
import soundfile
from scipy.signal import resample_poly

from tankbench.datasets.archive import scan
from tankbench.datasets.formats import ReadOptions, open_recording

RATE = 48_000
LAYOUT = {
    "center_hz": 12_000,
    "bandwidth_hz": 4_000,
    "carriers": 64,
    "blocks": 4,
    "guard": "cp",
    "guard_s": 0.004,
    "psk_order": 4,
    "pilots": 70,
    "preamble": "lfm",
    "preamble_s": 0.04,
    "gap_s": 0.01,
    "postamble": True,
}


def description(**changes):
    """The text of a frame description; a key set to None is left out."""
    keys = {key: value for key, value in (LAYOUT | changes).items() if value is not None}
    return "[frame]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items())


def noise_codes(length=5000, channels=2, seed=0):
    return np.random.default_rng(seed).integers(-32768, 32768, (length, channels), np.int16)


def read_all(path, **options):
    with open_recording(path, ReadOptions(**options)) as recording:
        return recording.read(), recording


def chunk(name, body, size=None):
    return name + struct.pack("<I", len(body) if size is None else size) + body


def wav_bytes(codes, *, riff=None, data=None, before=b"", after=b"", fmt=None):
    """16-bit PCM, with any sizes in its header and any chunks around its samples."""
    channels = codes.shape[1]
    fields = fmt or (1, channels, RATE, RATE * 2 * channels, 2 * channels, 16)
    body = b"WAVE" + chunk(b"fmt ", struct.pack("<HHIIHH", *fields)) + before
    return chunk(b"RIFF", body + chunk(b"data", codes.tobytes(), data) + after, riff)


def write_mat73(path, **arrays):
    """As MATLAB's -v7.3: a 512-byte header, axes reversed, complex numbers as pairs."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in arrays.items():
            array = np.atleast_2d(value).T
            if array.dtype.kind == "c":
                array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
            dataset = file.create_dataset(name, data=array, compression="gzip")
            dataset.attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")


def write_sigmf(path, samples, datatype, rate=RATE, captures=({},), **core):
    path.with_suffix(".sigmf-data").write_bytes(samples.tobytes())
    core = {"datatype": datatype, "sample_rate": rate, "num_channels": samples.shape[1], **core}
    segments = [{"sample_start": 0} | segment for segment in captures]
    meta = {
        "global": {f"core:{key}": value for key, value in core.items() if value is not None},
        "captures": [{f"core:{key}": value for key, value in s.items()} for s in segments],
    }
    path.write_text(json.dumps(meta), encoding="utf-8")


def baseband(codes, center_hz):
    """[n / 4, channels] at a quarter of the rate."""
    mixer = np.exp(-2j * np.pi * center_hz / RATE * np.arange(len(codes)))
    return resample_poly(codes * mixer[:, None], 1, 4).astype(np.complex64)


def _audio(format, subtype, endian=None):
    def write(path, codes):
        samples = codes / 32768 if subtype in ("FLOAT", "DOUBLE") else codes
        soundfile.write(path, samples, RATE, subtype, endian, format)

    return write


def _wav(**flaws):
    return lambda path, codes: path.write_bytes(wav_bytes(codes, **flaws))


def _patched(write, *patches):
    def patched(path, codes):
        write(path, codes)
        data = bytearray(path.read_bytes())
        for marker, offset, replacement in patches:
            position = data.index(marker) + offset
            data[position : position + len(replacement)] = replacement
        path.write_bytes(data)

    return patched


def _mat(variables, **options):
    return lambda path, codes: scipy.io.savemat(path, variables(codes), **options)


def _hdf5(path, codes):
    with h5py.File(path, "w") as file:
        file["run/pressure"] = np.ascontiguousarray(codes.T)
        file["run/pressure"].attrs["SampleRate"] = RATE
        file["run/seconds"] = np.arange(len(codes)) / RATE
        file["compass/heading"] = np.ones(20)
        file["compass"].attrs["fs"] = 1.0
        file["operator"] = "unknown"


def _sigmf_archive(path, codes):
    meta = path.with_name("inner.sigmf-meta")
    write_sigmf(meta, codes, "ri16_le")
    with tarfile.open(path, "w") as archive:
        for member in (meta, meta.with_suffix(".sigmf-data")):
            archive.add(member, f"inner/{member.name}")
            member.unlink()


def _text(separator, encoding="utf-8", head="", tail="", decimal=".", timed=False):
    def write(path, codes):
        rows = np.c_[np.arange(len(codes)) / RATE, codes / 32768][:, 1 - timed :].tolist()
        lines = "".join(separator.join(map(repr, row)) + "\r\n" for row in rows)
        path.write_bytes((head + lines.replace(".", decimal) + tail).encode(encoding))

    return write


def _raw(convert, header=b""):
    return lambda path, codes: path.write_bytes(header + convert(codes).tobytes())


def _int24(order):
    kept = slice(1, 4) if order == "<" else slice(0, 3)
    return lambda c: (c.astype("i4") << 16).astype(f"{order}i4")[..., None].view("u1")[..., kept]


_GIVEN = {"sample_rate_hz": RATE}
_RAW = _GIVEN | {"channels": 2}
# Name: (writer of two channels of int16 codes, options). Each reads back as codes / 32768.
FORMS = {
    "pcm16.wav": (_audio("WAV", "PCM_16"), {}),
    "pcm24.wav": (_audio("WAV", "PCM_24"), {}),
    "pcm32.wav": (_audio("WAV", "PCM_32"), {}),
    "float.wav": (_audio("WAV", "FLOAT"), {}),
    "double.wav": (_audio("WAV", "DOUBLE"), {}),
    "big-endian.wav": (_audio("WAV", "PCM_24", "BIG"), {}),
    "extensible.wav": (_audio("WAVEX", "PCM_24"), {}),
    "extensible-float.wav": (_audio("WAVEX", "FLOAT"), {}),
    "large.rf64": (_audio("RF64", "PCM_16"), {}),
    "large.w64": (_audio("W64", "PCM_24"), {}),
    "pcm16.flac": (_audio("FLAC", "PCM_16"), {}),
    "pcm24.flac": (_audio("FLAC", "PCM_24"), {}),
    "pcm16.aiff": (_audio("AIFF", "PCM_16"), {}),
    "pcm24.aiff": (_audio("AIFF", "PCM_24"), {}),
    "little-endian.aifc": (_audio("AIFF", "PCM_16", "LITTLE"), {}),
    "float.aif": (_audio("AIFF", "FLOAT"), {}),
    "Bøyen été 1.WAV": (_wav(), {}),
    "really-flac.wav": (_audio("FLAC", "PCM_16"), {}),
    "vendor.wav": (
        _wav(before=chunk(b"conf", b"odd") + b"\0", after=chunk(b"wamd", bytes(9000))),
        {},
    ),
    "vendor-unpadded.wav": (_wav(before=chunk(b"conf", b"odd")), {}),
    "vendor-wrong-size.wav": (_wav(before=chunk(b"conf", b"the data logger", 7)), {}),
    "riff-small.wav": (_wav(riff=100), {}),
    "riff-large.wav": (_wav(riff=2**32 - 2), {}),
    "preallocated.wav": (_wav(after=bytes(50_000)), {}),
    "unfinalised.wav": (_wav(riff=0, data=0), {}),
    "unfinalised-36.wav": (_wav(riff=36, data=0), {}),
    "unfinalised-stale.wav": (_wav(riff=1036, data=1000), {}),
    "unfinalised-stream.wav": (_wav(riff=2**32 - 1, data=2**32 - 1), {}),
    "unfinalised.rf64": (_patched(_audio("RF64", "PCM_16"), (b"ds64", 8, bytes(24))), {}),
    "unfinalised.w64": (_patched(_audio("W64", "PCM_16"), (b"data", 16, bytes(8))), {}),
    "unfinalised.flac": (_patched(_audio("FLAC", "PCM_16"), (b"fLaC", 22, bytes(4))), {}),
    "unfinalised.aiff": (
        _patched(
            _audio("AIFF", "PCM_16"),
            (b"FORM", 4, bytes(4)),
            (b"COMM", 10, bytes(4)),
            (b"SSND", 4, b"\0\0\0\x08"),
        ),
        {},
    ),
    "columns.mat": (_mat(lambda c: {"x": c / 32768, "fs": RATE, "note": "trial"}), {}),
    "rows.mat": (_mat(lambda c: {"Fs": RATE, "x": (c.T / 32768).astype("f4")}), {}),
    "packed.mat": (
        _mat(lambda c: {"x": c / 32768, "t": np.arange(len(c)), "fs": RATE}, do_compression=True),
        {},
    ),
    "struct.mat": (
        _mat(lambda c: {"a": {"b": {"rx": c.T / 32768}, "fs_hz": RATE}}, do_compression=True),
        {},
    ),
    "named.mat": (_mat(lambda c: {"tx": c[::-1], "rx": c / 32768}), _GIVEN | {"variable": "rx"}),
    "v4.mat": (_mat(lambda c: {"A": c / 32768, "Tinterval": 1 / RATE}, format="4"), {}),
    "v73-columns.mat": (lambda p, c: write_mat73(p, x=c / 32768, fs=RATE), {}),
    "v73-rows.MAT": (lambda p, c: write_mat73(p, x=c.T / 32768, fs=RATE), {}),
    "foreign.h5": (lambda p, c: _hdf5(p, c / 32768), {}),
    "real.sigmf-meta": (lambda p, c: write_sigmf(p, c, "ri16_le"), {}),
    "float.sigmf-meta": (lambda p, c: write_sigmf(p, (c / 32768).astype(">f4"), "rf32_be"), {}),
    "archive.sigmf": (_sigmf_archive, {}),
    "columns.npy": (lambda p, c: np.save(p, c / 32768), _GIVEN),
    "rows.npy": (lambda p, c: np.save(p, (c.T / 32768).astype(">f4", order="C")), _GIVEN),
    "fortran.npy": (lambda p, c: np.save(p, np.asfortranarray(c / 32768)), _GIVEN),
    "int16.raw": (_raw(lambda c: c), _RAW | {"dtype": "int16"}),
    "int24.bin": (_raw(_int24("<"), b"HEAD!"), _RAW | {"dtype": "int24", "header_bytes": 5}),
    "int24be.dat": (_raw(_int24(">")), _RAW | {"dtype": "int24be"}),
    "uint16.pcm": (_raw(lambda c: c.view("u2") ^ 0x8000), _RAW | {"dtype": "uint16"}),
    "spaces.txt": (_text("  ", head="% from MATLAB\n"), _GIVEN),
    "scope.csv": (_text(",", "utf-8-sig", "Model,X\nPoints,5\n\nt,CH1,CH2\n", timed=True), _GIVEN),
    "excel.csv": (_text(";", "cp1252", "sep=;\nµV 1;µV 2\n", ";\n;\n", decimal=","), _GIVEN),
    "unicode.txt": (_text("\t", "utf-16", "a\tb\n", "\n\n"), _GIVEN),
}


def find_recordings(*args, **options):
    return list(scan(*args, **options).recordings)


def harp_chunk(stretches, rate=RATE, channels=1, version=1):
    """Triton's layout, for (start time, 16-bit samples) pairs."""
    extra = bytes(4 * channels * (version == 2))
    body = struct.pack("<B35xH10x", version, len(stretches)) + extra + bytes(8)
    for start, count in stretches:
        clock = start.year - 2000, *start.timetuple()[1:6], start.microsecond // 1000
        body += struct.pack("<6BHIIIIB7x", *clock, 0, 2 * channels * count, 1, rate, 1) + extra
    return chunk(b"harp", body)


def bext_chunk(date, clock, count):
    return chunk(b"bext", struct.pack("<320x10s8sQH254x", date.encode(), clock.encode(), count, 1))


def comment_chunk(text):
    return chunk(b"LIST", b"INFO" + chunk(b"ICMT", text.encode().ljust(384, b"\0")))


def guano_chunk(timestamp):
    return chunk(b"guan", f"GUANO|Version:1.0\nTimestamp: {timestamp}\n".encode().ljust(80))


def lvm_text(segments, rate=RATE, x_columns="No", decimal="."):
    """As LabVIEW writes (start time, samples [n, channels]) with a header for each."""
    lines = ["LabVIEW Measurement\t", "Writer_Version\t2", "Separator\tTab", "Multi_Headings\tYes"]
    lines += [
        f"X_Columns\t{x_columns}",
        "Date\t2001/01/01",
        "Time\t00:00:00",
        "***End_of_Header***",
    ]
    for start, samples in segments:
        count, channels = samples.shape
        fields = {"Samples": count, "Date": f"{start:%Y/%m/%d}", "Time": f"{start:%H:%M:%S.%f}9164"}
        fields |= {"X0": "0.0000000000000000E+0", "Delta_X": f"{1 / rate:.6E}"}
        lines += ["\t", f"Channels\t{channels}\t"]
        lines += [key + f"\t{value}" * channels + "\t" for key, value in fields.items()]
        names = ("\tX_Value" if x_columns == "Multi" else "").join(["\tVoltage"] * channels)
        lines += ["***End_of_Header***\t", f"X_Value{names}\tComment"]
        for i, row in enumerate(samples.tolist()):
            x = "" if x_columns == "No" else f"{i / rate:.6f}"
            between = f"\t{x}\t" if x_columns == "Multi" else "\t"
            lines.append(f"{x}\t{between.join(map(repr, row))}" + "\tfirst ping" * (i == 0))
    return "\r\n".join([*lines, ""]).replace(".", decimal)
