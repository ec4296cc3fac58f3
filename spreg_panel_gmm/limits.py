"""Size limits, checked before the memory is allocated."""

from .exceptions import SizeLimitError

MAX_REGRESSORS = 500
MAX_INSTRUMENTS = 3_000
MAX_EXACT_UNITS = 8_000
MAX_EXACT_CELLS = 8_000


def check_size(count: int, limit: int, what: str, remedy: str) -> None:
    """Refuse a job with more than `limit` of something."""
    if count > limit:
        raise SizeLimitError(f"{count:,} {what} are past the limit of {limit:,}. {remedy}")
