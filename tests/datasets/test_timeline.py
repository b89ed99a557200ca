"""One signal, start time and gap give the same rows in every format, imported and exported."""

import datetime as dt
import json

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import sigmf
from support.formats import (
    LAYOUT,
    RATE,
    bext_chunk,
    comment_chunk,
    guano_chunk,
    harp_chunk,
    lvm_text,
    noise_codes,
    read_all,
    wav_bytes,
    write_mat73,
    write_sigmf,
)

from tankbench import Frame, Settings, open_recording, process, transmit
from tankbench.datasets.archive import plan_sequences
from tankbench.datasets.exporting import export_recording
from tankbench.datasets.importing import import_recordings
from tankbench.processing.errors import ConfigError

FRAME = Frame(**LAYOUT, seed=3)


def write_all(folder, codes, start, split, gap_s):
    """``codes`` from ``start``, with ``gap_s`` lost before sample ``split``."""
    later = start + dt.timedelta(seconds=split / RATE + gap_s)
    stretches = [(start, codes[:split]), (later, codes[split:])]
    seconds = np.arange(len(codes)) / RATE + gap_s * (np.arange(len(codes)) >= split)
    values, unix = codes[:, 0] / 32768, start.timestamp() + seconds
    named = f"{start:%Y%m%d_%H%M%S_%f}"[:-3]

    harp = harp_chunk([(moment, len(part)) for moment, part in stretches])
    (folder / "harp.x.wav").write_bytes(wav_bytes(codes, before=harp))
    first = {"datetime": start.isoformat().replace("+00:00", "Z")}
    for name, second in [
        ("clock", {"datetime": later.isoformat().replace("+00:00", "Z")}),
        ("count", {"global_index": split + round(gap_s * RATE)}),
    ]:
        captures = [first, {"sample_start": split} | second]
        write_sigmf(folder / f"{name}.sigmf-meta", codes, "ri16_le", RATE, captures)
    (folder / "segments.lvm").write_text(lvm_text([(t, c / 32768) for t, c in stretches]))
    np.savetxt(folder / f"seconds_{named}.csv", np.c_[seconds, values], "%.9f", ",", header="t,x")
    moments = pd.Timestamp(start) + pd.to_timedelta(seconds, "s")
    pd.DataFrame({"time": moments, "x": values}).to_csv(folder / "pandas.csv", index=False)
    scipy.io.savemat(folder / "vector.mat", {"x": values, "time": unix})
    write_mat73(folder / f"matrix_{named}.mat", data=np.c_[seconds, values], fs=RATE)
    np.save(folder / "unix.npy", np.c_[unix, values])
    with h5py.File(folder / "table.h5", "w") as file:
        file["log"] = np.rec.fromarrays([unix, values], names="timestamp,pressure")
    with open_recording(folder / "harp.x.wav") as recording:
        export_recording(recording, folder / "exported.sigmf")
        export_recording(recording, folder / f"exported_{named}.wav")
    assert next(import_recordings([folder / "count.sigmf-meta"], folder / "c.h5")).notes == ()

    # These hold a gap only as the space between two files.
    (folder / "pairs").mkdir()
    for number, (moment, part) in enumerate(stretches):
        local = moment.astimezone(dt.timezone(dt.timedelta(hours=-3.5)))
        count = round(
            (moment - moment.replace(hour=0, minute=0, second=0, microsecond=0)).total_seconds()
            * RATE
        )
        moth = f"Recorded at {f'{local:%T.%f}'[:-3]} {local:%d/%m/%Y} (UTC-3:30) by AudioMoth"
        for name, chunk in [
            (f"bwf{number}", bext_chunk(f"{moment:%F}", f"{moment:%T}", count)),
            (f"guano{number}", guano_chunk(local.isoformat())),
            (f"moth{number}", comment_chunk(moth)),
            (f"name_{local:%Y%m%dT%H%M%S.%f%z}", b""),
        ]:
            (folder / "pairs" / f"{name}.wav").write_bytes(wav_bytes(part, before=chunk))


@pytest.mark.parametrize("seed", range(2))
def test_every_format_gives_the_same_rows(tmp_path, seed):
    rng = np.random.default_rng(seed)
    leads = 48 * rng.integers(20, 60, 2)
    parts = [np.pad(9000 * transmit(FRAME, RATE), (lead, 1440)) for lead in leads]
    parts = [np.pad(part, (0, -len(part) % 48)) for part in parts]
    codes = (np.concatenate(parts) + rng.normal(0, 100, sum(map(len, parts)))).astype("<i2")
    start = dt.datetime(2030, 1, 1, tzinfo=dt.UTC) + dt.timedelta(0, int(rng.integers(3e10)) / 1000)
    gap_s, split = int(rng.integers(5, 2000)) / 1000, len(parts[0])
    write_all(tmp_path, codes[:, None], start, split, gap_s)

    table = process(tmp_path, FRAME, settings=Settings(methods=("single",)), workers=1)
    assert table["source"].nunique() == 13 + 8 and len(table) == 2 * 13 + 8
    assert (table["status"] == "ok").all() and (table["bit_errors"] == 0).all()
    table["since_s"] = (pd.to_datetime(table["utc"]) - start).dt.total_seconds()
    expected_s = np.array([leads[0], split + leads[1]]) / RATE + [0, gap_s]
    paired = table["source"].str.contains("pairs/")
    for source, rows in table[~paired].groupby("source"):
        assert rows["frame"].tolist() == [0, 1], source
        for column in ("start_s", "since_s"):
            np.testing.assert_allclose(rows[column], expected_s, atol=2e-5, err_msg=source)
        np.testing.assert_allclose(rows["mse_db"], table["mse_db"][:2], atol=0.3, err_msg=source)
    np.testing.assert_allclose(table["since_s"][paired], np.tile(expected_s, 4), atol=2e-5)


def test_files_with_gaps_join_where_they_end_and_split_at_the_gaps(tmp_path):
    codes, start = noise_codes(4 * RATE, 1), dt.datetime(2030, 1, 31, 22, tzinfo=dt.UTC)
    paths = []
    for half, seconds in enumerate([(0, 10), (11, 20)]):
        starts = [start + dt.timedelta(seconds=second) for second in seconds]
        paths.append(tmp_path / f"site_{starts[0]:%y%m%d_%H%M%S}.x.wav")
        harp = harp_chunk([(moment, RATE) for moment in starts])
        paths[-1].write_bytes(wav_bytes(np.split(codes, 2)[half], before=harp))
    (sequence,) = plan_sequences(paths)
    with sequence.open() as joined:
        assert joined.gaps == ((RATE, 9), (3 * RATE, 8))
    for unbroken, second, part in zip(
        sequence.split_at_gaps(), (0, 10, 20), np.split(codes, [RATE, 3 * RATE]), strict=True
    ):
        with unbroken.open() as recording:
            np.testing.assert_array_equal(recording.read(), part / 32768)
            assert recording.start_utc == start + dt.timedelta(seconds=second)


def test_an_export_keeps_annotations_and_counts_time_across_gaps(tmp_path):
    path, codes = tmp_path / "a.sigmf-meta", noise_codes(3000, 1)
    captures = [{"sample_start": 500}, {"sample_start": 1500, "global_index": 6500}]
    write_sigmf(path, codes, "ri16_le", 1000, captures, offset=500)
    spans = [(500, 100), (900, 1000), (3400, 50)]
    annotations = [
        {"core:sample_start": first, "core:sample_count": count, "core:label": str(first)}
        for first, count in spans
    ]
    path.write_text(json.dumps(json.loads(path.read_text()) | {"annotations": annotations}))
    (imported,) = import_recordings([path], tmp_path / "a.h5")
    for source in (path, imported.capture):
        with open_recording(source) as recording:
            export_recording(
                recording, tmp_path / "b.sigmf", start_s=0.5, duration_s=6, overwrite=True
            )
            with pytest.raises(ConfigError, match="has a gap for all"):
                export_recording(recording, tmp_path / "c.wav", start_s=2, duration_s=1)
        samples, exported = read_all(tmp_path / "b.sigmf")
        np.testing.assert_array_equal(samples, codes[500:1500] / 32768)
        assert exported.gaps == ((500, 5),)
        theirs = sigmf.sigmffile.fromfile(tmp_path / "b.sigmf")
        theirs.validate()
        kept = {"core:sample_start": 0, "core:sample_count": 900, "core:label": "900"}
        assert theirs.get_annotations() == [kept]


def test_pings_stay_apart_in_a_capture_and_in_sigmf_and_wav_refuses_them(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"rx": noise_codes(2000, 6).reshape(-1, 2, 3), "fs": RATE})
    (imported,) = import_recordings([tmp_path / "a.mat"], tmp_path)
    with open_recording(imported.capture) as recording:
        export_recording(recording, tmp_path / "b.sigmf-meta")
        with pytest.raises(ConfigError, match="SigMF"):
            export_recording(recording, tmp_path / "b.wav")
    assert read_all(tmp_path / "b.sigmf-meta")[1].gaps == ((2000, None), (4000, None))
    sigmf.sigmffile.fromfile(tmp_path / "b.sigmf-meta").validate()
