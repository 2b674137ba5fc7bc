"""The command line: what every package's commands share, and a module for each subcommand."""

from firmware_py.cli.entry import main
from firmware_py.cli.parser import (
    Parser,
    add_anomalies_as_alerts,
    add_channel,
    add_suppress,
    integer,
    output_file,
    parser_of,
    positive,
    printable,
    with_commands,
)

__all__ = [
    "Parser",
    "add_anomalies_as_alerts",
    "add_channel",
    "add_suppress",
    "integer",
    "main",
    "output_file",
    "parser_of",
    "positive",
    "printable",
    "with_commands",
]
