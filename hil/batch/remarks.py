"""What a user is told of a batch: its problems, its warnings, and remarks on it as a whole."""

import contextlib
import json
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import pandas as pd

from tankbench.datasets.formats import ReadOptions
from tankbench.datasets.formats.opener import files_behind
from tankbench.datasets.parsing.text import read_toml
from tankbench.datasets.sequences import unused_options
from tankbench.processing.waveform.frame import Frame

from ..results.findings.catalogue import Finding, finding
from ..results.findings.notes import with_source
from ..results.tables import rows
from ..results.tables.columns import FAILURES, Status
from ..text import counted, listed, shortened
from .origin import processing_tables
from .plan import Input


def unapplied_tables(files: Iterable[Input], descriptions: Iterable[Path]) -> Iterator[Finding]:
    """A campaign's [processing] and [limits], which only ``--campaign`` applies."""
    owners = {"the captures' campaign": {name for f in files for name in f.origin.unapplied}}
    for path in descriptions:
        if path.suffix.lower() not in (".h5", ".hdf5"):
            owners[str(path)] = set(processing_tables(read_toml(path)))
    if names := sorted(set().union(*owners.values()), reverse=True):
        whose = listed(owner for owner, own in owners.items() if own)
        yield finding(
            "ignored",
            f"Ignored {listed(names)} of {whose}, so the results may differ from those of "
            "'tankbench run'. Give --campaign FILE to apply them.",
        )


def remarks_on(
    files: Sequence[Input], table: pd.DataFrame, given: Mapping[str, Frame], options: ReadOptions
) -> Iterator[Finding]:
    """On inputs that are unlike or repeated, and on what was assumed or had no effect."""
    if len(files) > 1:
        yield from _unlike_campaigns(files)
        yield from _counted_twice(files, table)
    if len(given) > 1 and (found := rows.found(table)).any():
        tried = {name for file in files if file.pieces for name in file.descriptions} & given.keys()
        matched = set(table[rows.DESCRIPTION][found & ~rows.has_status(table, Status.MISMATCH)])
        if unmatched := sorted(tried - matched):
            yield finding("unmatched", f"No frame was found to fit {listed(unmatched, 8)}.")
    sequences = {id(file.sequence): file.sequence for file in files}.values()
    yield from (finding("ignored", text) for text in unused_options(options, sequences))
    if assumed := [file for file in files if file.part.provenance.utc_assumed]:
        yield finding(
            "assumed_utc",
            f"The start time of {counted(len(assumed), 'file')} is only assumed to be UTC, as in "
            f"{assumed[0].source}, where it comes from {assumed[0].part.provenance.start_source}. "
            "Give --time-zone to say which zone it is.",
        )


def _unlike_campaigns(files: Iterable[Input]) -> Iterator[Finding]:
    texts = {
        f.columns[rows.CAMPAIGN]: f.origin.settings
        for f in files
        if rows.CAMPAIGN in f.columns and f.origin.settings
    }
    settings = {name: json.loads(text) for name, text in texts.items()}
    differences = []
    for key in sorted({key for own in settings.values() for key in own}):
        values = [
            "not set" if own.get(key) is None else json.dumps(own[key], ensure_ascii=False)
            for own in settings.values()
        ]
        if len(set(values)) > 1:
            differences.append(f"{key} ({listed(shortened(value, 40) for value in values)})")
    if differences:
        yield finding(
            "unlike",
            f"The captures are of {len(settings)} campaigns ({listed(settings)}), which differ in "
            f"{listed(differences)}.",
        )


def _counted_twice(files: Sequence[Input], table: pd.DataFrame) -> Iterator[Finding]:
    """Inputs with the same samples. Copies of a capture have been dropped before this."""
    originals = dict(_imported_twins(files))
    # No two receptions agree in all of these, to their last digit.
    keys = ["start_s", "snr_db", "measured_doppler"]
    keys += [name for name in table if name.startswith(rows.POINT)]
    measured = table[table["snr_db"].notna()]
    first = measured.groupby(keys, dropna=False)["source"].transform("first")
    originals |= {
        a: b
        for a, b in zip(measured["source"], first, strict=True)
        if a != b and originals.get(b) != a
    }
    if originals:
        source, original = next(iter(originals.items()))
        yield finding(
            "twice",
            f"{source} holds the same frames as {original}, which is an input too, so they are "
            "counted twice." + f" {len(originals):,} inputs repeat another." * (len(originals) > 1),
        )


def _imported_twins(files: Sequence[Input]) -> Iterator[tuple[str, str]]:
    """Each capture that was imported from another input, and that input."""
    recordings = defaultdict(list)
    for file in files:
        if file.pieces and file.sequence.format != "capture":
            recordings[file.part.path.name, file.part.length].append(file)
    for file in files:
        # Metadata is free, so a user's own may hold anything under this name.
        with contextlib.suppress(LookupError, TypeError, OSError):
            for origin in file.origin.imported["files"]:
                for other in recordings[origin["name"], origin["samples"]]:
                    behind = files_behind(other.part.path)
                    if origin["modified_ns"] in [path.stat().st_mtime_ns for path in behind]:
                        yield file.source, other.source


def _sentences(table: pd.DataFrame) -> list[str]:
    pairs = zip(table["source"], table["note"].fillna(table["status"]), strict=True)
    return list(dict.fromkeys(with_source(source, note) for source, note in pairs))


def list_problems(table: pd.DataFrame) -> tuple[str, ...]:
    """Inputs that failed. In an archive, a file without frames is no failure unless all are."""
    if rows.has_status(table, Status.OK).all():
        return ()
    table = table[~rows.pending(table)]
    received = table["bits"].notna() | rows.has_status(table, Status.NOT_APPLICABLE)
    lost = ~table["source"].isin(table["source"][received])
    failed = rows.has_status(table, *FAILURES) | (lost & (rows.from_campaign(table) | lost.all()))
    # Missed shots share one line, since a whole round of them would fill the screen.
    late = rows.has_status(table, Status.MISSED)
    shots = _sentences(table[late])
    missed = [f"{counted(len(shots), 'shot')} missed, from {shots[0]}"] if shots else []
    return (*missed, *_sentences(table[failed & ~late]))


def list_warnings(table: pd.DataFrame, files: Iterable[Input]) -> tuple[str, ...]:
    """Methods that did not apply, repairs to files, and notes on frames that were decoded."""
    excused = table[rows.has_status(table, Status.NOT_APPLICABLE)]
    repaired = [f"{file.source}: {note}" for file in files for note in file.notes]
    noted = rows.decoded(table) & table["note"].notna() & ~rows.has_status(table, Status.TRUNCATED)
    lost = table[table["channel_note"].notna() & table["channel_fit_db"].isna()]
    unmeasured = [
        f"{row.source}, frame {row.frame}: its channel is not saved. {row.channel_note}"
        for row in lost.drop_duplicates(["source", "frame"]).itertuples()
    ]
    inapplicable = _sentences(excused.drop_duplicates("method"))
    return (*inapplicable, *repaired, *_sentences(table[noted]), *unmeasured)
