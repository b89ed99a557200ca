"""Every kind of finding, with its title and its remedy."""

from collections.abc import Iterable
from dataclasses import dataclass

from ...text import listed, printable, shortened

_PROBLEMS = {
    "mismatch": (
        "The description does not fit the signal",
        "These frames keep their figures in frames.csv, but no summary or plot pools them. Correct "
        "the key that the note names, or let 'tankbench fit FILE --frame GUESS --out NEW.toml' do "
        "it. If several kinds of frame were sent, give --frame for each.",
    ),
    "ambiguous": (
        "Frames of uncertain start",
        "The preamble repeats, and the blocks do not show which repeat begins the frame, so these "
        "count as missed. Give the whole train as the preamble.",
    ),
    "unmatched": (
        "A description matched no frame",
        "If such frames were sent, try that description alone on a file that holds one.",
    ),
    "unlike": (
        "Captures of unlike campaigns",
        "The summary keeps them apart, by the column point.campaign; only the ranking pools them. "
        "To compare them, process each alone and give the results folders to 'tankbench report'.",
    ),
    "twice": (
        "Frames counted twice",
        "The intervals are then too narrow. Give each recording once, and either the recordings "
        "or the captures imported from them.",
    ),
    "late": (
        "Shots missed",
        "Their round had ended before they could be taken; the campaign's log says why. Allow "
        "more time for each round, or check that the computer and the bench stayed on.",
    ),
    "unfinished": (
        "The campaign is unfinished",
        "These are the results so far. 'tankbench status' says whether it is still running.",
    ),
    "absent_point": (
        "A point is missing from a round",
        "Compare the rounds point by point, in summary.csv. The campaign's log says what became "
        "of each shot.",
    ),
    "limit": (
        "A limit failed",
        "Deal first with the other findings. limits.csv has every check, and summary.csv the "
        "figures at each point.",
    ),
    "level_drift": (
        "Drift in level",
        "Unless the amplitude or the range was changed on purpose, check the amplifier, the "
        "cables, the transducers' positions, and bubbles or fouling on their faces.",
    ),
    "noise_drift": (
        "Drift in noise",
        "Look for a pump, mains pickup or weather that came or went, or a changed gain. The "
        "digitizer's own noise follows its range; fix range_v to rule that out.",
    ),
    "error_drift": (
        "Drift in errors",
        "If the level and the noise held, the channel changed: compare the echoes and the Doppler.",
    ),
    "high_ber": (
        "High BER",
        "Deal first with any noise, echoes or Doppler reported here, and try the method auto. If "
        "nothing explains it, check the description with 'tankbench fit'.",
    ),
    "unreadable": (
        "Unreadable input",
        "Repair or replace the file, or pass the option that the message names, and run the same "
        "command again: what is done is kept.",
    ),
    "failed": (
        "Shots with no capture",
        "The campaign's log has the instruments' errors. Check cables, trigger and addresses with "
        "'tankbench check', then run the campaign again.",
    ),
    "missed": (
        "Frames sent but not found",
        "Raise the amplitude, and check the wiring and the trigger with 'tankbench check'. At the "
        "noisy end of a sweep this is to be expected.",
    ),
    "nothing": (
        "No frame was found",
        "Check the frame description (centre, bandwidth, preamble) and the sample rate against "
        "the recording; 'tankbench info' shows both.",
    ),
    "method": (
        "A method failed",
        "These frames count as missed for that method alone. Correct the error that is quoted, "
        "and run the same command again. process.log has the traceback.",
    ),
    "cut": (
        "Frames cut off",
        "The recording begins, ends or has a gap among the blocks. Process neighbouring files "
        "together, so that they are joined, or record for longer.",
    ),
    "damaged": (
        "Frames in a damaged stretch",
        "Their samples could not be read. Copy the file again from the recorder or a backup.",
    ),
    "extra": (
        "More than one frame in a capture",
        "One was sent. Look for a strong late echo, a generator that repeats, or the previous "
        "shot still ringing; the extra frames are counted with the rest.",
    ),
    "repaired": (
        "Repaired or assumed on reading",
        "The files themselves are untouched, and run.json has every note. If any were "
        "damaged, check that the recorder closes its files and that the copies are complete.",
    ),
    "clipping": (
        "Clipping",
        "Lower the transmit amplitude or the preamplifier's gain, or widen the digitizer's range. "
        "OFDM peaks stand some 12 dB above its mean level.",
    ),
    "dead_hydrophone": (
        "Dead hydrophone",
        "Check the cable, the preamplifier's power and the recorder's channel. If nothing is "
        "connected there, leave it out with --channels.",
    ),
    "low_snr": (
        "Low SNR",
        "Raise the amplitude, shorten the range, look for pumps and mains pickup, add "
        "hydrophones, or use a smaller constellation.",
    ),
    "echoes": (
        "Echoes beyond the guard",
        "Make guard_s longer than that span, or use more carriers so that less of each block "
        "is hit. In a tank, line the walls or move the transducers closer together.",
    ),
    "doppler": (
        "Doppler beyond the shifts' range",
        "Use the method auto, which follows acceleration; or raise residual_doppler, or send "
        "shorter frames.",
    ),
    "pilots": (
        "Pilots in error",
        "Deal first with any noise, echoes or Doppler reported here. Otherwise the frame "
        "description is not what was sent: check symbols or seed, carriers, guard, guard_s "
        "and gap_s.",
    ),
    "rejected": (
        "Interference was rejected",
        "The column rejected_db gives each frame's gain, and its note says what was heard. To see "
        "the methods without it, use --set reject_interference=false.",
    ),
    "burst": (
        "Bursts of noise",
        "They count as noise in snr_db, and the column burst_db says by how much. Look for "
        "snapping shrimp, an echo sounder, a switching supply or a knock on the hydrophone.",
    ),
    "monitor": (
        "A drive monitor among the channels",
        "The column monitors names the channel, and hydrophones those that were combined. Choose "
        "the hydrophones with --channels.",
    ),
    "compression": (
        "The level does not follow the drive",
        "The amplifier, the transducer or the preamplifier is overdriven, and its distortion "
        "counts as signal in snr_db. Lower amplitude_vpp; 'tankbench sound' finds the highest "
        "linear level.",
    ),
    "log": (
        "A log covers no frame",
        "Its columns are empty. Times that state no zone are taken to be in that of --time-zone.",
    ),
    "chance": (
        "BER near one half",
        "If no noise, echo or Doppler explains it and the constellation is clean, the symbols "
        "given are not those sent, or the receiver locked onto the neighbouring carrier: check "
        "symbols or seed, and send pilots. If only later blocks fail, check guard_s.",
    ),
}
_MINOR = {
    "offset": (
        "The carriers are off their frequencies",
        "A radio or a recorder with its own mixer does this, and the figures hold. With neither, "
        "add the offset to center_hz, or check the sample rate and --center-frequency.",
    ),
    "not_applicable": (
        "A method does not apply",
        "Nothing: these rows count neither for nor against the method.",
    ),
    "assumed_utc": (
        "UTC assumed",
        "If the recorder kept local time, give --time-zone. run.json says where each start time "
        "came from.",
    ),
    "ignored": (
        "Settings that had no effect",
        "Nothing, if that was meant.",
    ),
    "one_end": (
        "Preamble or postamble not found",
        "They were timed from the other one alone, so their Doppler is less certain. If no "
        "postamble is ever sent, set postamble = false.",
    ),
    "empty": (
        "Files with no frame",
        "Nothing, if they were recorded between transmissions. They do not count as missed frames.",
    ),
    "unknown_payload": (
        "Payload unknown",
        "For MSE and BER, give the sent symbols in the frame description.",
    ),
    "unproven": (
        "BER limit met, but not proven",
        "Send more frames at each point. Even with no errors, a limit of 1e-5 takes 300,000 bits "
        "to prove.",
    ),
}


@dataclass(frozen=True)
class Finding:
    """``seen`` is the evidence, ``where`` the inputs, and ``quote`` the note on one of them.

    A ``minor`` finding casts no doubt on the figures.
    """

    kind: str
    title: str
    seen: str
    remedy: str
    where: str = ""
    quote: str = ""
    minor: bool = False


def finding(
    kind: str, seen: str, sources: Iterable[object] = (), quote: str = "", remedy: str = ""
) -> Finding:
    """A finding of a listed kind; ``remedy`` replaces the usual one."""
    title, usual = (_PROBLEMS | _MINOR).get(kind, (printable(kind), ""))  # from a later version
    names = [shortened(printable(name), 120) for name in dict.fromkeys(sources)]
    where = "" if quote and len(names) == 1 else listed(names)  # the quote names its input
    quote = shortened(printable(quote), 600)
    return Finding(kind, title, seen, remedy or usual, where, quote, kind in _MINOR)
