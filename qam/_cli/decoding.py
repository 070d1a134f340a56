"""From bytes to text."""

import codecs
import re

from qam._cli.cells import excerpt
from qam._errors import QAMError

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
UNDECODED_BYTE = re.compile("[\udc80-\udcff]")


def decode(content: bytes, encoding: str | None) -> str:
    """Bytes that are not UTF-8 are kept as surrogates: they matter only in a column in use."""
    marked = (name for mark, name in BYTE_ORDER_MARKS.items() if content.startswith(mark))
    codec = next(marked, None) or encoding or _unmarked_encoding(content)
    try:
        text = content.decode(codec, "surrogateescape" if codec == "utf-8" else "strict")
    except LookupError:
        raise QAMError(f"Unknown --encoding {codec!r}. Try utf-8, utf-16 or cp1252.") from None
    except UnicodeError:
        raise QAMError(f"The file is not valid {codec}. Name its --encoding.") from None
    if "\0" in text:
        raise QAMError("The file is not CSV, TSV, Parquet or xlsx, or it needs an --encoding.")
    # A DOS end-of-file mark may close the text.
    return text.lstrip("\ufeff").removesuffix("\x1a")


def require_decoded(text: str, place: str) -> None:
    """No code page can be told from its bytes, so ask rather than guess."""
    if UNDECODED_BYTE.search(text):
        western = text.encode("utf-8", "surrogateescape").decode("cp1252", "replace")
        raise QAMError(
            f"{place} is not UTF-8 text. If it should read {excerpt(western)}, pass "
            "--encoding cp1252; otherwise name the file's code page, such as cp1250 or cp932."
        )


def printable(text: str) -> str:
    return UNDECODED_BYTE.sub("\ufffd", text)


def _unmarked_encoding(content: bytes) -> str:
    """UTF-16 shows in the zero byte beside each digit and delimiter."""
    head = content[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"
