"""No source acknowledges frames unasked, or it says so, once."""

import logging
from contextlib import closing
from functools import partial
from unittest import mock

import can
import pytest
from can.interfaces import cantact, nixnet
from can.interfaces.kvaser import canlib, constants
from can.interfaces.pcan import basic, pcan
from can.interfaces.systec import ucanbus

from firmware_py.config.settings import Settings, read_file
from firmware_py.errors import PirdError
from firmware_py.frames import FrameBatch
from firmware_py.runtime import receiver, recorder
from firmware_py.sources import link, open_source, passive, python_can, socketcan
from tests.adapters import Adapter, Canable, Cantact, IgnoresListenOnly, Lawicel, WithoutListenOnly
from tests.live import Pty
from tests.support import eventually

FRAME = FrameBatch.from_rows([(0, 0x123, b"\1")])
AS_A_KIT = {"driver_options": {"listen_only": True}}


@pytest.fixture
def plug(tmp_path):
    plugged = []

    def plug(kind, **settings):
        plugged.append(kind(tmp_path / "adapter"))
        where = {"iface": str(tmp_path / "adapter"), "driver": "slcan", "bitrate": 500_000}
        return plugged[-1], Settings(**where, **settings)

    yield plug
    plugged[-1].unplug()


@pytest.mark.parametrize(
    ("kind", "settings", "mode", "words"),
    [
        (Lawicel, {}, "silent", None),
        (Lawicel, AS_A_KIT, "silent", None),
        (Canable, AS_A_KIT, "silent", "unconfirmed: CANable"),
        (Cantact, AS_A_KIT, "silent", "unconfirmed: it answers no command"),
        (Adapter, {}, "acknowledging", "unconfirmed: it answers no command"),
        (WithoutListenOnly, {}, "acknowledging", "refuses the listen-only command"),
        (IgnoresListenOnly, {}, "acknowledging", "ignores the listen-only command"),
        (Lawicel, {"bench": True, **AS_A_KIT}, "acknowledging", None),
        (Canable, {"driver_options": {"listen_only": False}}, "acknowledging", None),
    ],
)
def test_slcan_comes_up_listening_on_each_firmware(plug, kind, settings, mode, words):
    adapter, chosen = plug(kind, **settings)
    with closing(open_source(chosen)) as source:
        eventually(lambda: adapter.is_open)
        adapter.send(FRAME)
        eventually(lambda: any(len(delivery.frames) for delivery in source.drain()))
    assert set(adapter.modes) == {mode}  # and so in no other, even for a moment
    assert words in source.not_silent if words else source.not_silent is None
    assert not [c for c in adapter.commands if c[:1] in tuple("tTrRdDbB")]
    assert not (isinstance(adapter, Lawicel) and "M1" in adapter.commands)


def test_a_canable_can_send_again_afterwards(plug):
    adapter, chosen = plug(Canable)
    open_source(chosen).close()
    with python_can.open_bus(chosen):
        eventually(lambda: adapter.modes == ["silent", "acknowledging"])


@pytest.mark.parametrize(
    ("kind", "settings", "modes"),
    [(WithoutListenOnly, AS_A_KIT, []), (Canable, {}, ["silent"] * 2)],
)
def test_it_is_said_once_in_the_log_and_as_a_notice(plug, caplog, kind, settings, modes):
    adapter, chosen = plug(kind, **settings)
    said = []
    opener = partial(open_source, chosen)
    listener = receiver.Receiver("adapter", opener, lambda reason, _: said.append(reason))
    for _ in range(2):
        listener.connect()
        listener.close()
    eventually(lambda: adapter.modes == modes)
    assert said.count("not_silent") == 1
    assert [r.levelno for r in caplog.records if "firmware_py" in r.name] == [logging.WARNING]


def test_record_warns_once(plug, caplog, monkeypatch, tmp_path):
    monkeypatch.setattr(recorder, "Signals", lambda: mock.Mock(stop=True))
    _, chosen = plug(WithoutListenOnly)
    recorder.record(tmp_path / "drive.log", "adapter", partial(open_source, chosen), 1)
    assert caplog.text.count("so it acknowledges frames") == 1


@pytest.fixture
def opened(monkeypatch):
    """python-can's real driver, without the thread that would read from it."""
    monkeypatch.setattr(passive, "PythonCan", lambda bus: mock.Mock(bus=bus, not_silent=None))

    def opened(driver, iface="0", **settings):
        source = open_source(Settings(iface=iface, driver=driver, bitrate=500_000, **settings))
        source.bus.shutdown()
        return source

    return opened


@pytest.mark.parametrize("bench", [False, True])
def test_each_drivers_own_argument_reaches_its_vendors_library(
    opened, monkeypatch, tmp_path, bench
):
    library = mock.MagicMock()
    monkeypatch.setattr(cantact, "cantact", library)
    opened("cantact", bench=bench)
    library.Interface().set_monitor.assert_called_once_with(0, not bench)

    monkeypatch.setattr(nixnet, "nixnet", library, raising=False)
    monkeypatch.setattr(nixnet, "os", mock.Mock(), raising=False)
    nixnet.os.name = "nt"
    monkeypatch.setattr(nixnet, "constants", library, raising=False)
    opened("nixnet", bench=bench)
    assert library.session.FrameOutStreamSession().intf.can_lstn_only is not bench

    library.Ucan().get_hardware_info.return_value = [mock.Mock()] * 3
    monkeypatch.setattr(ucanbus, "Ucan", library.Ucan)
    opened("systec", bench=bench)
    mode = library.Ucan().init_can.call_args.kwargs["mode"]
    assert bool(mode & ucanbus.Mode.MODE_LISTEN_ONLY) is not bench

    adapter = Pty(tmp_path / "seeed")
    opened("seeedstudio", str(adapter.path), bench=bench)
    assert eventually(adapter.read)[13] == (0 if bench else 2)
    adapter.unplug()


def test_kvaser_is_silent_on_the_handle_that_goes_on_the_bus(opened, monkeypatch):
    library = mock.MagicMock()
    library.canOpenChannel.side_effect = [7, 8]
    names = "canGetNumberOfChannels canOpenChannel canIoCtl canIoCtlInit canSetBusParams canBusOn "
    names += "canBusOff canClose canSetBusOutputControl canSetAcceptanceFilter kvReadTimer "
    for name in (names + "canWriteSync canGetChannelData").split():
        monkeypatch.setattr(canlib, name, getattr(library, name), raising=False)
    assert opened("kvaser").not_silent is None
    assert [call for call in library.mock_calls if "Output" in call[0] or "BusOn" in call[0]] == [
        mock.call.canSetBusOutputControl(7, constants.canDRIVER_SILENT),
        mock.call.canBusOn(7),
    ]


@pytest.mark.parametrize("obeys", [True, False])
def test_pcan_is_asked_and_then_checked(opened, monkeypatch, obeys):
    values = {basic.PCAN_API_VERSION.value: b"4.2", basic.PCAN_LISTEN_ONLY.value: 0}
    library = mock.Mock(**{"Initialize.return_value": 0})
    library.SetValue = lambda _, key, on: (obeys and values.update({key.value: on})) or 0
    library.GetValue = lambda _, key: (0, values.get(key.value, 0))
    monkeypatch.setattr(pcan, "PCANBasic", lambda: library)
    assert (opened("pcan", "PCAN_USBBUS1").not_silent is None) == obeys


@pytest.mark.parametrize(
    ("driver", "settings", "words"),
    [
        ("vector", {}, "another program"),
        ("robotell", {}, "has no passive mode"),
        ("seeedstudio", {"driver_options": {"operation_mode": "normal"}}, "replaces the passive"),
        ("robotell", {"bench": True}, None),
        ("virtual", {}, None),
    ],
)
def test_a_driver_that_is_not_passive_says_why(opened, monkeypatch, driver, settings, words):
    monkeypatch.setattr(can, "Bus", mock.Mock(return_value=mock.Mock(mask=1, permission_mask=0)))
    said = opened(driver, **settings).not_silent
    assert words in said if words else said is None
    assert can.Bus.call_args.kwargs.get("listen_only") == (driver == "vector" or None)


@pytest.mark.parametrize(
    ("described", "bench", "words"),
    [
        ({"linkinfo": {"info_kind": "can", "info_data": {}}}, False, "can0 is not listen-only"),
        ({"linkinfo": {"info_kind": "can", "info_data": {}}}, True, None),
        ({"linkinfo": {"info_data": {"ctrlmode": ["LISTEN-ONLY"]}}}, False, None),
        ({"linkinfo": {"info_kind": "vcan"}}, False, None),
        (None, False, "cannot tell"),
    ],
)
def test_a_socketcan_link_is_looked_at(monkeypatch, described, bench, words):
    monkeypatch.setattr(socketcan, "open_socket", lambda _: None)
    monkeypatch.setattr(link, "describe", lambda _: described)
    said = open_source(Settings(bench=bench)).not_silent
    assert words in said if words else said is None


def test_bench_is_true_or_false(tmp_path):
    (tmp_path / "gateway.toml").write_text('bench = "false"')
    with pytest.raises(PirdError, match="true or false"):
        read_file(tmp_path / "gateway.toml")
