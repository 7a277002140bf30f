"""Sizes far above real use, at which input is refused before it can exhaust the machine."""

from ..errors import DhmmError

MAX_FRAME_PIXELS = 100_000_000
MAX_TRACKED_BEADS = 20_000
MAX_TABLE_BEADS = 100_000
MAX_TABLE_BYTES = 4_000_000_000
MAX_POINTS = 200_000_000


def require_at_most(count: float, limit: int, what: str, remedy: str) -> None:
    if count > limit:
        raise DhmmError(f"{count:,.0f} {what} is over the limit of {limit:,}. {remedy}")


def require_table_size(n_bytes: float) -> None:
    require_at_most(n_bytes, MAX_TABLE_BYTES, "bytes of table", "Split the table by bead or by time.")
