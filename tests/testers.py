"""Diagnostic and J1939 traffic from other people's encoders, on in-process buses."""

import threading
import uuid
from contextlib import contextmanager, suppress

import can
import isotp
import j1939
import udsoncan
from udsoncan.client import Client
from udsoncan.connections import PythonIsoTpConnection

from firmware_py.frames import US, FrameBatch, message_id
from tests.support import eventually
from training.simulator.vehicle import onto_bus

MODE = isotp.AddressingMode
BY_ID, BY_ADDRESS = ("txid", "rxid"), ("target_address", "source_address")
# can-isotp's mode, and the tester's settings. The ECU's are the same with each pair swapped.
ADDRESSES = {
    "OBD": (MODE.Normal_11bits, {BY_ID: (0x7E0, 0x7E8)}),
    "a maker's": (MODE.Normal_11bits, {BY_ID: (0x714, 0x77E)}),
    "a low ID": (MODE.Normal_11bits, {BY_ID: (0x241, 0x641)}),
    "29-bit": (MODE.NormalFixed_29bits, {BY_ADDRESS: (0x10, 0xF1)}),
    "extended": (MODE.Extended_11bits, {BY_ID: (0x6F1, 0x612), BY_ADDRESS: (0x12, 0xF1)}),
    "mixed": (MODE.Mixed_29bits, {BY_ADDRESS: (0x10, 0xF1), ("address_extension",): (0x55,)}),
}
VIN = b"1PIRD000000000042"


def spaced(messages, start_s, gap_s=0.004):
    """The frames in their order, at an even pace: real time has no place in a test."""
    return FrameBatch.from_rows(
        (round((start_s + n * gap_s) * US), message_id(m), bytes(m.data))
        for n, m in enumerate(messages)
    )


def merged(drive, messages, start_s=12, gap_s=0.004):
    return onto_bus([drive, spaced(messages, start_s, gap_s)])


def typed(*frames):
    """From candump's `7E0#021101`."""
    pairs = [frame.split("#") for frame in frames]
    return [
        can.Message(arbitration_id=int(i, 16), is_extended_id=len(i) > 3, data=bytes.fromhex(data))
        for i, data in pairs
    ]


def agree(request):
    """A sound answer to each request that the tests make."""
    service, echo = request[0], {0x10: 1, 0x11: 1, 0x27: 1, 0x28: 1, 0x85: 1, 0x3E: 1, 0x36: 1}
    rest = {0x10: b"\0\x32\1\xf4", 0x22: VIN, 0x34: b"\x20\x0f\xff", 0x19: b"\xff"}
    size = (echo | {0x19: 1, 0x22: 2, 0x2E: 2, 0x2F: 3, 0x31: 3}).get(service, 0)
    seed = b"\1\2\3\4" * (service == 0x27 and request[1] % 2)
    return bytes([service + 0x40]) + request[1 : 1 + size] + rest.get(service, seed)


def uds(action, addressing="OBD", fd=False, answer=agree):
    """The frames of what udsoncan's client does, with can-isotp on both sides."""
    channel, stop = uuid.uuid4().hex, threading.Event()
    buses = [can.Bus(channel, "virtual") for _ in range(3)]
    options = {"tx_padding": 0xAA, "can_fd": fd, "tx_data_length": 64 if fd else 8}
    mode, pairs = ADDRESSES[addressing]

    def stack(bus, order):
        own = {k: v for keys in pairs for k, v in zip(keys, pairs[keys][::order], strict=True)}
        return isotp.CanStack(bus, address=isotp.Address(mode, **own), params=options)

    tester, ecu = stack(buses[0], 1), stack(buses[1], -1)

    def serve():
        while not stop.is_set():
            if request := ecu.recv(block=True, timeout=0.02):
                ecu.send(answer(bytes(request)))

    ecu.start()
    server = threading.Thread(target=serve)
    server.start()
    config = {
        "data_identifiers": {0xF190: udsoncan.AsciiCodec(len(VIN))},
        "input_output": {0x1234: ">B"},
        "exception_on_negative_response": False,
        "exception_on_invalid_response": False,
        "exception_on_unexpected_response": False,
        "use_server_timing": False,
        "p2_timeout": 20,
        "request_timeout": 20,
    }
    try:
        with Client(PythonIsoTpConnection(tester), config=config) as client:
            action(client)
        return list(iter(lambda: buses[2].recv(0), None))
    finally:
        stop.set()
        server.join()
        ecu.stop()
        for bus in buses:
            bus.shutdown()


def name(serial, may_move=False, maker=666, function=0):
    return j1939.Name(
        arbitrary_address_capable=may_move,
        industry_group=1,
        manufacturer_code=maker,
        function=function,
        identity_number=serial,
    )


@contextmanager
def j1939_network():
    """Yields a function that starts an ECU of can-j1939's, and the list of all frames sent."""
    channel, sent, ecus = uuid.uuid4().hex, [], []

    def start(own_name, address):
        ecu = j1939.ElectronicControlUnit()
        ecu.connect(interface="virtual", channel=channel)
        ecus.append(ecu)
        application = j1939.ControllerApplication(own_name, address)
        ecu.add_ca(controller_application=application)
        application.start()
        eventually(lambda: application.state == j1939.ControllerApplication.State.NORMAL)
        return application

    with can.Bus(channel, "virtual") as tap:
        notifier = can.Notifier(tap, [sent.append], 0.02)
        try:
            yield start, sent
        finally:
            for ecu in ecus:
                with suppress(Exception):
                    ecu.stop()
                    ecu.disconnect()
            notifier.stop()
