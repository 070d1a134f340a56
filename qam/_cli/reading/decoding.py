"""From bytes in any encoding to UTF-8."""

import codecs
import re
from collections.abc import Collection

from qam._errors import QAMError, warn

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8": (codecs.BOM_UTF8,),
}
_CODE_PAGES = [f"cp{n}" for n in (1252, 1250, 1251, *range(1253, 1259), 932, 936, 949, 950, 874)]
# A byte that is not UTF-8 matters only in a column in use. Until then a private character holds it.
_PRIVATE = 0x10FF00
_UNDECODED = re.compile("[\U0010ff80-\U0010ffff]")


def as_utf8(content: bytes, encoding: str | None, names: Collection[str]) -> bytes:
    marked = (codec for codec, marks in _MARKS.items() if content.startswith(marks))
    codec = next(marked, None) or encoding or _unmarked(content)
    try:
        if codecs.lookup(codec).name != "utf-8":
            content = content.decode(codec).encode()
        elif not content.isascii():
            content.decode()
    except LookupError:
        raise QAMError(f"Unknown --encoding {codec!r}. Try utf-8, utf-16 or cp1252.") from None
    except UnicodeError:
        if codec != "utf-8":
            raise QAMError(f"The file is not valid {codec}. Name its --encoding.") from None
        content = _in_code_page(content, () if encoding else names).encode()
    if b"\0" in content:
        raise QAMError("The file is not CSV, TSV, Parquet or xlsx, or it needs an --encoding.")
    while content.startswith(codecs.BOM_UTF8):
        content = content.removeprefix(codecs.BOM_UTF8)
    return content.removesuffix(b"\x1a")  # DOS's end of file


def require_decoded(text: str, place: str) -> None:
    """No code page can be told from its bytes alone, so ask."""
    if _UNDECODED.search(text):
        western = _UNDECODED.sub(
            lambda m: bytes([ord(m[0]) - _PRIVATE]).decode("cp1252", "replace"), text
        )
        raise QAMError(
            f"{place} is not UTF-8 text. If it should read {western[:40]!r}, pass "
            "--encoding cp1252; otherwise name the file's code page, such as cp1250 or cp932."
        )


def _unmarked(content: bytes) -> str:
    """UTF-16 shows in the zero byte beside each digit and delimiter."""
    even, odd = content[:4096:2].count(0), content[1:4096:2].count(0)
    if 8 * max(even, odd) > min(len(content), 4096):
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def _in_code_page(content: bytes, names: Collection[str]) -> str:
    """The first that spells the columns' names as the user did, if UTF-8 does not."""
    text = content.decode("utf-8", "surrogateescape")
    absent = [name for name in names if not name.isascii() and name not in text]
    readings = {page: content.decode(page, "replace") for page in _CODE_PAGES if absent}
    pages = [p for p, it in readings.items() if "\ufffd" not in it and all(n in it for n in absent)]
    if rivals := [page for page in pages if readings[page] != readings[pages[0]]]:
        warn(f"The file was read as {pages[0]}. If labels look wrong, pass --encoding {rivals[0]}.")
    if pages:
        return readings[pages[0]]
    return re.sub("[\udc80-\udcff]", lambda m: chr(ord(m[0]) - 0xDC00 + _PRIVATE), text)
