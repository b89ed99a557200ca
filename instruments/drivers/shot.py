"""One shot, in the only order that works."""

from .digitizers.digitizer import Digitizer
from .generators.generator import Generator
from .instrument import clean_up
from .records import Record


def shoot(generator: Generator, digitizer: Digitizer) -> Record:
    """Play the loaded waveform once into the configured digitizer, and return the record.

    The output is off again before the transfer, and whatever goes wrong. After an
    ``InstrumentError``, call ``load`` and ``configure`` again before the next shot.
    """
    try:
        generator.output_on()  # Before arming, since the relay's click could trigger.
        digitizer.arm()
        generator.fire()
        digitizer.wait()
        generator.output_off()
    except BaseException as error:
        clean_up(generator.output_off, error)
        raise
    return digitizer.fetch()
