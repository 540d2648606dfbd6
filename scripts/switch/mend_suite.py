"""Mends os-ken's switch suite, for whichever switch is under test. It is loaded beside the tester.

os-ken 3.1.1 computes an SCTP checksum over `str(data)`, which for bytes is their Python notation.
Its frames are therefore damaged, and no switch that rewrites a port can match the expected one.
"""

from typing import Any

from os_ken.lib.packet.sctp import sctp

checksum_of_text = sctp._checksum


def checksum(header: Any, data: bytearray) -> Any:
    """The checksum of the bytes themselves."""
    return checksum_of_text(header, data.decode("latin-1"))


sctp._checksum = checksum
