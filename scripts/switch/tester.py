"""os-ken's switch tester with two faults of its own mended, for whichever switch is under test."""

import time
from typing import Any

from os_ken.lib.packet.sctp import sctp
from os_ken.tests.switch import tester

LONGEST_CATCH_UP_SECONDS = 1.0
checksum_of_text = sctp._checksum


def checksum(header: Any, data: bytearray) -> Any:
    """os-ken sums `str(data)`, which for bytes is their Python notation. This sums the bytes."""
    return checksum_of_text(header, data.decode("latin-1"))


sctp._checksum = checksum


class Tester(tester.OfTester):
    """Paces its load by the clock.

    os-ken takes each tick to last 10 ms, however long it really does, and so offers less than the
    rate that it then expects back.
    """

    def _send_packet_thread(self, load: dict[str, Any]) -> None:
        now, tick = time.monotonic(), tester.CONTINUOUS_THREAD_INTVL
        rate = load.setdefault("rate", load["packet_counter_inc"] / tick)
        elapsed = now - load.get("last_tick", now - tick)
        load["last_tick"] = now
        load["packet_counter_inc"] = rate * min(elapsed, LONGEST_CATCH_UP_SECONDS)
        super()._send_packet_thread(load)
