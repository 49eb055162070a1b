"""The id encoding, version 1: which values are the same id."""

import re
from decimal import Decimal
from uuid import UUID

import numpy as np

from dpsketch_beam.errors import InvalidIdError

Id = int | float | str | bytes | np.integer | np.floating | Decimal | UUID

INT64_MIN, INT64_MAX = -(2**63), 2**63 - 1
# Far more than any column type holds. Decimal("1e999999999") would take minutes to spell out.
_MOST_DECIMAL_DIGITS = 1000
_PLAIN_DECIMAL = re.compile(rb"0|-?[1-9][0-9]{0,18}")


def encode_id(value: object) -> int | bytes:
    """An id as either an int64 or text in UTF-8. 123, 123.0, "123" and b"123" all give 123."""
    if isinstance(value, str):
        value = _utf8(value)
    if isinstance(value, bytes):
        if _PLAIN_DECIMAL.fullmatch(value) and INT64_MIN <= int(value) <= INT64_MAX:
            return int(value)
        return bytes(value)
    if isinstance(value, float | np.floating):
        if not float(value).is_integer() or abs(float(value)) >= exact_integer_limit(type(value)):
            raise inexact_float_error()
        return int(value)
    if isinstance(value, UUID):
        return str(value).encode()
    if isinstance(value, Decimal):
        value = _whole(value)
    if isinstance(value, int | np.integer) and not isinstance(value, bool | np.timedelta64):
        number = int(value)
        return number if INT64_MIN <= number <= INT64_MAX else b"%d" % number
    raise wrong_type_error(type(value).__name__)


def id_text(value: object) -> bytes:
    """One spelling for each id: two values are the same id exactly when these are equal."""
    encoded = encode_id(value)
    return encoded if isinstance(encoded, bytes) else b"%d" % encoded


def exact_integer_limit(float_type: type) -> int:
    """From here up, a float of this type may be the rounding of several ids."""
    fraction_bits = np.finfo(float_type).nmant if issubclass(float_type, np.floating) else 52
    return 1 << min(int(fraction_bits) + 1, 53)


def wrong_type_error(type_name: str) -> InvalidIdError:
    mend = "Drop missing ids first." if type_name == "NoneType" else "Convert it to one of them."
    return InvalidIdError(f"an id must be an integer, text or bytes, not {type_name}. {mend}")


def inexact_float_error() -> InvalidIdError:
    return InvalidIdError(
        "a float id must be a whole number that its type holds exactly, and not NaN. "
        "Drop missing ids, and read ids as integers or text."
    )


def _whole(number: Decimal) -> int:
    if number.is_zero():
        return 0
    if number.is_finite() and number.adjusted() < _MOST_DECIMAL_DIGITS and number == int(number):
        return int(number)
    raise InvalidIdError(
        f"a decimal id must be a whole number of at most {_MOST_DECIMAL_DIGITS:,} digits. "
        "Convert other ids to text."
    )


def _utf8(text: str) -> bytes:
    try:
        return text.encode()
    except UnicodeEncodeError:
        pass  # Raise outside the handler: its exception holds the id.
    raise InvalidIdError("a str id holds a lone surrogate, so it is not text. Pass it as bytes.")
