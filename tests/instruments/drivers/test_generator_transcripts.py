"""The exact commands of each generator driver, with replies in the form that hardware gives."""

from support.instruments import transcript

from tankbench.instruments.drivers import Playback, connect_generator

SAMPLES = [1.0, -0.5]
# 1.5 V into 50 ohm is 3 V open circuit.
PLAYBACK = Playback(192_000, peak_v=1.5, load_ohms=50, channel=2, limit_v=4)


def play_once(resource):
    with connect_generator(resource) as generator:
        generator.load(SAMPLES, PLAYBACK)
        generator.output_on()
        generator.fire()


def test_keysight_33500(monkeypatch):
    off = "OUTP1 OFF | OUTP2 OFF | OUTP1? -> 0 | OUTP2? -> 0"
    fine = 'SYST:ERR? -> +0,"No error"'
    data = r"\x00\x00\xff\x7f\x00\xc0" + r"\x00\x00" * 29
    verify = """OUTP2:LOAD? -> +9.900000000000000E+37 | SOUR2:FUNC? -> ARB
        SOUR2:FUNC:ARB? -> "TANKBENCH" | SOUR2:FUNC:ARB:POIN? -> +32
        SOUR2:FUNC:ARB:SRAT? -> +1.920000000000000E+05 | SOUR2:VOLT:UNIT? -> VPP
        SOUR2:VOLT? -> +4.5000000000000E+00 | SOUR2:VOLT:OFFS? -> +0.0000000000000E+00
        SOUR2:BURS:STAT? -> 1 | SOUR2:BURS:MODE? -> TRIG
        SOUR2:BURS:NCYC? -> +1.000000000000000E+00 | TRIG2:SOUR? -> BUS"""
    script = f"""
        *IDN? -> Agilent Technologies,33522B,MY1,3.05-1.19-2.00-52-00
        {off}
        {off}
        *OPT? -> "0" | SOUR1:DATA:VOL:FREE? -> +1048320
        {off}
        *RST | *CLS | {fine}
        *CLS | SOUR2:VOLT MIN | SOUR2:DATA:VOL:CLE | FORM:BORD SWAP
        SOUR2:DATA:VOL:FREE? -> +1048320
        SOUR2:DATA:ARB:DAC TANKBENCH,#264{data} | {fine}
        *CLS | SOUR2:VOLT:LIM:STAT OFF | OUTP2:LOAD INF | SOUR2:VOLT:UNIT VPP | SOUR2:VOLT MIN
        SOUR2:VOLT:OFFS 0 | TRIG2:SOUR BUS | SOUR2:FUNC:ARB TANKBENCH | SOUR2:FUNC ARB
        SOUR2:FUNC:ARB:FILT NORM | SOUR2:FUNC:ARB:SRAT 192000 | SOUR2:VOLT 4.5
        SOUR2:BURS:MODE TRIG | SOUR2:BURS:NCYC 1 | SOUR2:BURS:STAT ON
        OUTP:TRIG:SLOP POS | OUTP:TRIG ON | OUTP:TRIG:SOUR CH2 | OUTP:SYNC:SOUR CH2
        SOUR2:VOLT:LIM:HIGH 4 | SOUR2:VOLT:LIM:LOW -4 | SOUR2:VOLT:LIM:STAT ON | {fine}
        {verify}
        {verify}
        OUTP2 ON | OUTP2? -> 1
        *TRG
        {off}
    """
    with transcript(monkeypatch, script) as resource:
        play_once(resource)


def test_siglent_sdg(monkeypatch):
    off = """C1:OUTP OFF | C2:OUTP OFF
        C1:OUTP? -> C1:OUTP OFF,LOAD,HZ,PLRT,NOR | C2:OUTP? -> C2:OUTP OFF,LOAD,HZ,PLRT,NOR"""
    wave = "WVTP,ARB,FRQ,48000HZ,PERI,2.08333e-05S,AMP,6V,OFST,0V,HLEV,3V,LLEV,-3V,PHSE,0"
    burst = "STATE,ON,STPS,0,TRSR,MAN,TRMD,RISE,TIME,1,DLAY,6.29035e-07S,GATE_NCYC,NCYC"
    data = r"\x00\x00\xff\x7f\x00\xc0\x00\x00"
    verify = f"""C2:OUTP? -> C2:OUTP OFF,LOAD,HZ,PLRT,NOR | C2:ARWV? -> C2:ARWV NAME,tankbench.bin
        C2:SRATE? -> C2:SRATE MODE,TARB,VALUE,192000Sa/s
        C2:BSWV? -> C2:BSWV {wave} | C2:BSWV? -> C2:BSWV {wave}
        C2:BTWV? -> C2:BTWV {burst},CARR,{wave}"""
    script = f"""
        *IDN? -> Siglent Technologies,SDG2042X,SDG1,2.01.01.23R7
        {off}
        {off}
        *RST | *OPC? -> 1 | C1:SRATE MODE,TARB | C1:BTWV STATE,ON
        C1:SRATE? -> C1:SRATE MODE,TARB,VALUE,16384000Sa/s | C1:BTWV? -> C1:BTWV {burst}
        {off}
        *RST | *OPC? -> 1
        C2:WVDT WVNM,tankbench,AMPL,0.002,OFST,0,PHASE,0,WAVEDATA,{data} | *OPC? -> 1
        C2:BTWV STATE,OFF | C2:OUTP LOAD,HZ | C2:OUTP PLRT,NOR | C2:ARWV NAME,tankbench
        C2:SRATE MODE,TARB | C2:SRATE VALUE,192000 | C2:BSWV OFST,0 | C2:BSWV AMP,6
        C2:BTWV STATE,ON | C2:BTWV GATE_NCYC,NCYC | C2:BTWV TRSR,MAN | C2:BTWV TIME,1
        C2:BTWV TRMD,RISE
        {verify}
        {verify}
        C2:OUTP ON | C2:OUTP? -> C2:OUTP ON,LOAD,HZ,PLRT,NOR
        C2:BTWV MTRIG
        {off}
    """
    with transcript(monkeypatch, script) as resource:
        play_once(resource)
