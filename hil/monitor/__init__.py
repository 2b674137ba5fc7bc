"""Reads gateways over a serial line, a broker or their journals, and shows events and state."""
