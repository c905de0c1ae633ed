"""pyserial's URLs, VISA resources, and each instrument's serial settings."""

import os
import sys
import time
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest
import serial
import serial.rfc2217
import serial.tools.list_ports
from board_rig import FaultyBoard
from emulators import Battery, Scpi, answering, needs_pty, on_pty, on_socket, wait_for
from support import linear_cell

import hal
from cells import InputError
from hal.bench import NoSuchPortError
from hal.links.listening import PtyLink
from hal.links.serial import CharacterFormat, SerialLink
from hal.links.visa import VisaLink
from hal.scpi import instrument

pytestmark = pytest.mark.slow


@contextmanager
def behind_rfc2217(answer):
    sent, managers = [], []

    def serve(received):
        if received and not managers:
            port = serial.serial_for_url("loop://")
            managers.append(serial.rfc2217.PortManager(port, SimpleNamespace(write=sent.append)))
        for manager in managers:
            sent.extend(manager.escape(answer(b"".join(manager.filter(received)))))
        return b"".join(sent.pop(0) for _ in range(len(sent)))

    with on_socket(serve) as url:
        yield url.replace("socket", "rfc2217")


@needs_pty
@pytest.mark.filterwarnings("ignore::DeprecationWarning:serial")
@pytest.mark.parametrize(
    ("server", "url"),
    [
        (behind_rfc2217, "{}"),
        (on_socket, "{}"),
        (on_pty, "spy://{}?file=spy.txt"),
        (on_pty, "hwgrep://0403:6001"),
        (on_pty, "alt://{}?class=PosixPollSerial"),
        (on_pty, "alt://{}?class=VTIMESerial"),
    ],
)
def test_a_board_is_read_through_each_kind_of_url(server, url, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    with server(FaultyBoard("jbd", Battery())) as port:
        monkeypatch.setattr(serial.tools.list_ports, "comports", lambda *_: [(port, "FT232R", "VID:PID=0403:6001")])
        with hal.open_bench(f"jbd:{url.format(port)}", period_s=0.01) as bench:
            assert [bench.read().voltage_v[0] for _ in range(2)] == [3.625] * 2


def test_loop_gives_back_what_was_written():
    link = SerialLink("loop://", 9600)
    link.write(b"old")
    link.discard()
    link.write(b"new")
    assert (link.read(), link.read()) == (b"new", b"")


@pytest.mark.parametrize(
    ("url", "error", "words"),
    [
        ("socket://127.0.0.1", InputError, "socket://HOST:PORT"),
        ("rfc2217://127.0.0.1:x", InputError, "rfc2217://HOST:PORT"),
        ("loop://?speed=1", InputError, "Check its options"),
        ("hwgrep://[", InputError, "hwgrep://REGEXP"),
        ("alt://port?class=Nothing", InputError, "alt://PORT"),
        ("tcp://127.0.0.1:1", InputError, "one of socket://"),
        ("hwgrep://no-such-adapter", NoSuchPortError, "no such port"),
    ],
)
def test_a_bad_url_is_explained(url, error, words):
    with pytest.raises(error, match=words):
        SerialLink(url, 9600)


def socket_resource(url):
    return f"TCPIP::127.0.0.1::{url.rpartition(':')[2]}::SOCKET"


def test_a_server_that_has_gone_is_a_port_to_wait_for():
    pytest.importorskip("pyvisa_py")
    with on_socket(lambda _: b"") as url:
        pass
    for address in (url, socket_resource(url)):
        with pytest.raises(NoSuchPortError, match="Check the host and port"):
            hal.open_bench("scpi", supply={"model": "rigol-dp800", "address": address})


@needs_pty
@pytest.mark.parametrize(("server", "resource"), [(on_socket, socket_resource), (on_pty, "ASRL{}::INSTR".format)])
def test_the_watchdog_process_drives_and_switches_off_through_visa(server, resource):
    pytest.importorskip("pyvisa_py")
    battery = Battery(speed=0)
    with server(Scpi("rigol-dl3000", battery)) as address:
        keys = {"load": {"model": "rigol-dl3000", "address": resource(address)}, "period_s": 0.01, "watchdog_s": 1.5}
        with hal.open_bench("scpi", cell=linear_cell(), **keys) as bench:
            assert bench.read().voltage_v.tolist() == [3.625]
            bench.write(hal.Command(hal.Setpoint(hal.Mode.CURRENT, 1.5), hal.Contactor.CLOSED))
            assert bench.read().current_a == 1.5
            wait_for(lambda: not battery.load["on"], timeout_s=10)


def test_an_answer_that_comes_in_pieces_through_visa_is_whole():
    pytest.importorskip("pyvisa_py")
    pieces = []
    with on_socket(lambda _: pieces.pop(0) if pieces else b"") as url:
        link, data = VisaLink(socket_resource(url), 9600, CharacterFormat()), b""
        time.sleep(0.1)
        pieces += [b"3.7", *[b""] * 5, b"25\n"]
        for _ in range(200):
            data += b"" if data.endswith(b"\n") else link.read()
        link.close()
    assert data == b"3.725\n"


def test_usb_gets_one_command_a_message_and_is_read_only_after_a_query(monkeypatch):
    pyvisa, calls = pytest.importorskip("pyvisa"), []
    resource = SimpleNamespace(write_raw=calls.append, read_raw=lambda: calls.append("read") or b"3.7")
    monkeypatch.setattr(pyvisa, "ResourceManager", lambda: SimpleNamespace(open_resource=lambda *_, **__: resource))
    link = VisaLink("USB0::0x1AB1::0x0E11::DP8A0001::INSTR", 9600, CharacterFormat())
    link.discard()
    link.write(b"\n:OUTP?\n")
    assert (link.read(), calls, resource.timeout) == (b"3.7\n", [b":OUTP?\n", "read"], 1000)


def test_a_bad_resource_name_and_a_missing_extra_are_named(monkeypatch):
    pytest.importorskip("pyvisa")
    with pytest.raises(InputError, match="no VISA resource name"):
        VisaLink("USB0::INSTR", 9600, CharacterFormat())
    monkeypatch.setitem(sys.modules, "pyvisa", None)
    with pytest.raises(InputError, match=r"bms-emulator\[visa\]"):
        VisaLink("GPIB0::5::INSTR", 9600, CharacterFormat())


@needs_pty
def test_an_e3631a_gets_two_stop_bits_on_its_port():
    import termios

    link, supply = PtyLink(), Scpi("keysight-e3631a", Battery())
    with (
        answering(link, supply) as port,
        hal.open_bench("scpi", supply={"model": supply.model, "address": port}) as bench,
    ):
        near = os.open(port, os.O_RDONLY | os.O_NOCTTY)
        assert termios.tcgetattr(near)[2] & termios.CSTOPB
        os.close(near)
        assert np.isfinite(bench.read().voltage_v).all()


@pytest.mark.parametrize(
    ("model", "address", "changes", "sent", "form"),
    [
        ("keysight-e3631a", "COM3", {}, b"SYST:REM\n*IDN?\n", (8, "none", 2)),
        ("keysight-e3631a", "ASRL3::INSTR", {"data_bits": 7, "parity": "odd"}, b"SYST:REM\n*IDN?\n", (7, "odd", 2)),
        ("keysight-e3631a", "socket://bridge:4001", {}, b"SYST:REM\n*IDN?\n", (8, "none", 1)),
        ("keysight-e3631a", "GPIB0::5::INSTR", {}, b"*IDN?\n", (8, "none", 1)),
        ("rigol-dp800", "COM3", {}, b"*IDN?\r\n", (8, "none", 1)),
        ("rigol-dp800", "socket://supply:5555", {}, b"*IDN?\n", (8, "none", 1)),
        ("rigol-dp800", "socket://bridge:4001", {"line_end": "\r\n"}, b"*IDN?\r\n", (8, "none", 1)),
    ],
)
def test_serial_settings_and_first_commands_apply_only_where_they_belong(model, address, changes, sent, form, tmp_path):
    opened, written = [], []

    def use(name, operation, data=b""):
        written.append(data)
        return Scpi.DIALECTS[model][0].encode() + b"\n"

    relay = SimpleNamespace(open=lambda name, settings: opened.append(settings.form), use=use)
    options = instrument.InstrumentOptions.parse({"model": model, "address": address, "serial": changes})
    instrument.Instrument("supply", options, tmp_path, relay)
    assert (b"".join(written), opened) == (sent, [form])
