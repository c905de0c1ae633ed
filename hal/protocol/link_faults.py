"""What the faults of a link do to the samples that `bms serve` sends."""

from collections.abc import Sequence

from cells.support.errors import InputError
from hal.protocol import messages
from hal.protocol.messages import Packet
from hal.raw import RawSample
from hal.sim.faults import BadChecksum, FrozenCounter, LateMessage, LinkFault, MissingMessage


def require_link_fit(fault: LinkFault) -> None:
    if (fault.message or "sample").lower() != "sample":
        raise InputError(
            f'`bms serve` has no message {fault.message!r:.60}. Write message = "sample", or leave the key out.'
        )


class FaultyLink:
    """Encodes each sample, and spoils it or holds it back. Its times are on the bench's clock."""

    def __init__(self) -> None:
        self._late: list[tuple[int, Packet]] = []  # each with the time when it is due
        self._frozen_at: int | None = None

    def packets(self, sequence: int, last_command: int, raw: RawSample, faults: Sequence[LinkFault]) -> list[Packet]:
        """Those to send at this sample's tick."""
        kinds = {type(fault) for fault in faults}
        if FrozenCounter not in kinds:
            self._frozen_at = None
        elif self._frozen_at is None:
            self._frozen_at = (sequence - 1) % 0x10000
        packet = messages.encode_sample(sequence if self._frozen_at is None else self._frozen_at, last_command, raw)
        if MissingMessage not in kinds:
            late_s = sum(fault.by for fault in faults if isinstance(fault, LateMessage))
            self._late.append((raw.time_us + round(1e6 * late_s), packet._replace(bad_crc=BadChecksum in kinds)))
        return self.due(raw.time_us)

    def due(self, time_us: float) -> list[Packet]:
        packets = [packet for due_us, packet in self._late if due_us <= time_us]
        if packets:
            self._late = [each for each in self._late if each[0] > time_us]
        return packets

    def drop_late(self) -> None:
        self._late = []
