"""What the standards call the common PGNs and source addresses, for a bus without a DBC file."""

from __future__ import annotations

from collections.abc import Iterable

from firmware_py.can.j1939 import pgn_of
from firmware_py.frames import EXTENDED

# Also on NMEA 2000 and ISOBUS.
MANAGEMENT = {
    0xE800: "Acknowledgement",
    0xEA00: "Request",
    0xEB00: "TP.DT",
    0xEC00: "TP.CM",
    0xEE00: "Address Claim",
    0xFED8: "Commanded Address",
}
J1939_COMMANDS = {
    0x0000: "TSC1",
    0x0100: "TC1",
    0x0400: "XBR",
    0xC300: "DM22",
    0xD700: "DM16",
    0xD800: "DM15",
    0xD900: "DM14",
    0xDF00: "DM13",
    0xE000: "CM1",
    0xE300: "DM7",
}
J1939_BROADCASTS = {
    0xF000: "ERC1",
    0xF001: "EBC1",
    0xF002: "ETC1",
    0xF003: "EEC2",
    0xF004: "EEC1",
    0xF005: "ETC2",
    0xF009: "VDC2",
    0xFDA3: "EEC6",
    0xFDD0: "IC2",
    0xFE4F: "VDC1",
    0xFE6C: "TCO1",
    0xFEA4: "ET2",
    0xFEAE: "AIR1",
    0xFEBE: "EEC4",
    0xFEBF: "EBC2",
    0xFEC1: "VDHR",
    0xFECA: "DM1",
    0xFECB: "DM2",
    0xFEDA: "SOFT",
    0xFEDF: "EEC3",
    0xFEE0: "VD",
    0xFEE3: "EC1",
    0xFEE4: "SHUTDN",
    0xFEE5: "HOURS",
    0xFEE6: "TD",
    0xFEE9: "LFC",
    0xFEEA: "VW",
    0xFEEB: "CI",
    0xFEEC: "VI",
    0xFEED: "CCSS",
    0xFEEE: "ET1",
    0xFEEF: "EFL/P1",
    0xFEF0: "PTO",
    0xFEF1: "CCVS1",
    0xFEF2: "LFE1",
    0xFEF3: "VP",
    0xFEF4: "TIRE",
    0xFEF5: "AMB",
    0xFEF6: "IC1",
    0xFEF7: "VEP1",
    0xFEF8: "TRF1",
    0xFEFC: "DD",
    0xFEFF: "WFI",
}
NMEA_2000 = {
    126464: "PGN List",
    126992: "System Time",
    126993: "Heartbeat",
    126996: "Product Information",
    126998: "Configuration Information",
    127233: "Man Overboard Notification",
    127237: "Heading/Track Control",
    127245: "Rudder",
    127250: "Vessel Heading",
    127251: "Rate of Turn",
    127252: "Heave",
    127257: "Attitude",
    127258: "Magnetic Variation",
    127488: "Engine Parameters, Rapid Update",
    127489: "Engine Parameters, Dynamic",
    127493: "Transmission Parameters, Dynamic",
    127497: "Trip Parameters, Engine",
    127501: "Binary Switch Bank Status",
    127502: "Switch Bank Control",
    127505: "Fluid Level",
    127506: "DC Detailed Status",
    127507: "Charger Status",
    127508: "Battery Status",
    128006: "Thruster Control Status",
    128259: "Speed",
    128267: "Water Depth",
    128275: "Distance Log",
    128776: "Windlass Control Status",
    129025: "Position, Rapid Update",
    129026: "COG & SOG, Rapid Update",
    129029: "GNSS Position Data",
    129033: "Time & Date",
    129038: "AIS Class A Position Report",
    129039: "AIS Class B Position Report",
    129044: "Datum",
    129283: "Cross Track Error",
    129284: "Navigation Data",
    129285: "Navigation Route/WP Information",
    129539: "GNSS DOPs",
    129540: "GNSS Sats in View",
    129794: "AIS Class A Static and Voyage Related Data",
    130306: "Wind Data",
    130310: "Environmental Parameters",
    130311: "Environmental Parameters",
    130312: "Temperature",
    130313: "Humidity",
    130314: "Actual Pressure",
    130316: "Temperature, Extended Range",
}
# J1939's preferred addresses. On NMEA 2000 a device takes any that is free.
ADDRESSES = {
    0: "Engine #1",
    1: "Engine #2",
    2: "Turbocharger",
    3: "Transmission #1",
    4: "Transmission #2",
    5: "Shift Console",
    7: "Power Take-Off",
    11: "Brake System Controller",
    15: "Engine Retarder",
    16: "Driveline Retarder",
    17: "Cruise Control",
    18: "Fuel System",
    19: "Steering Controller",
    23: "Instrument Cluster #1",
    24: "Trip Recorder",
    25: "Climate Control #1",
    28: "Vehicle Navigation",
    29: "Vehicle Security",
    30: "Electrical System",
    33: "Body Controller",
    35: "Hitch Control",
    37: "Off-Vehicle Gateway",
    38: "Virtual Terminal",
    39: "Management Computer #1",
    40: "Cab Display #1",
    41: "Exhaust Retarder #1",
    42: "Headway Controller",
    47: "Suspension Controller #1",
    48: "Pneumatic System Controller",
    49: "Cab Controller",
    51: "Tire Pressure Controller",
    61: "Exhaust Emission Controller",
    62: "Stability Controller",
    71: "Chassis Controller #1",
    74: "Cellular Communications Unit",
    80: "Parking Brake Controller",
    81: "Aftertreatment #1 Intake",
    82: "Aftertreatment #1 Outlet",
    83: "Safety Restraint System",
    249: "Service Tool #1",
    250: "Service Tool #2",
    251: "Data Logger",
}


class StandardNames:
    def __init__(self, ids: Iterable[int]) -> None:
        """`ids` are those of a bus that has proven to speak J1939 or a relative of it."""
        self._is_j1939 = any(pgn_of(can_id) in J1939_BROADCASTS for can_id in ids)
        self._pgns = MANAGEMENT | J1939_BROADCASTS | NMEA_2000
        self._pgns |= J1939_COMMANDS if self._is_j1939 else {}

    def of(self, can_id: int) -> tuple[str, str]:
        """The message and its sender. Either is empty if it has no common name."""
        if can_id >> 29 != EXTENDED >> 29:
            return "", ""
        pgn = pgn_of(can_id)
        is_preferred = self._is_j1939 and pgn <= 0xFFFF
        return self._pgns.get(pgn, ""), ADDRESSES.get(can_id & 0xFF, "") * is_preferred
