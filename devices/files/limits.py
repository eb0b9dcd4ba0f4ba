"""What no real recording exceeds, so that a damaged header is refused before it costs time or memory."""

from dsp.errors import InputError

MAX_DURATION_S = 366 * 86400.0
MAX_RATE_HZ = 1e6  # of any channel, analysed or not
MAX_LINE = 2**16  # characters in a line of text
MAX_WHOLE_BYTES = 2**26  # of a file that has to be parsed in one go: XML, DICOM, headers and annotations
MAX_SHEET_BYTES = 2**29  # of a workbook, unpacked
MAX_UNPACKED_BYTES = 2**32  # of a .vital file
PIECE_SAMPLES = 2**17  # in one batch, over all channels


def check_duration(duration_s: float) -> None:
    if not duration_s <= MAX_DURATION_S:
        raise InputError(f"it claims {duration_s / 86400:,.0f} days of signal; the limit is 366 days")


def check_whole(size_bytes: int, what: str) -> None:
    if size_bytes > MAX_WHOLE_BYTES:
        raise InputError(f"it has {size_bytes / 2**20:,.0f} MiB; the limit for {what} is {MAX_WHOLE_BYTES >> 20} MiB")
