"""A trace holds the whole exchange."""

import base64
import re

import numpy as np
import pytest
from support.instruments import TONE, connected

from tankbench.instruments.drivers.visa.trace import tracing
from tankbench.instruments.errors import LinkError


def test_every_command_reply_and_sample_is_in_the_trace(tmp_path):
    with tracing(tmp_path / "trace.txt"), connected() as r:
        r.shot()
    text = (tmp_path / "trace.txt").read_text(encoding="utf-8")
    for role in ("generator", "digitizer"):
        sent = text.count(getattr(r.bench, f"{role}_resource") + " <- ")
        assert sent == len(r.bench.commands(role)) > 10
    assert "-> 'Agilent Technologies,33522B," in text
    upload = base64.b64decode(re.search(r"DATA:ARB.* base64:(\S+)", text)[1])
    codes = np.frombuffer(upload[:-1], "<i2")
    np.testing.assert_allclose(codes[1:-1] / 32767, TONE, atol=2e-5)


@pytest.mark.parametrize("reboot", [False, True])
def test_an_outage_is_traced_and_only_a_reboot_switches_the_output_off(tmp_path, reboot):
    with connected() as r:
        r.shot()
        r.generator.output_on()
        r.bench.unplug("generator", reboot=reboot)
        with pytest.raises(LinkError), tracing(tmp_path / "trace.txt"):
            r.generator.link.query("*IDN?")
        assert r.digitizer.link.query("*IDN?")
        assert r.bench.output_on != reboot
        r.bench.plug_in()
        assert r.shot().peak_v[0] == pytest.approx(1, rel=0.05)
    assert "Stopped by LinkError" in (tmp_path / "trace.txt").read_text(encoding="utf-8")
