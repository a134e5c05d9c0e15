"""Text in any encoding as UTF-8."""

from __future__ import annotations

import codecs
import contextlib
import re

from bayes_oussm.errors import InputError
from bayes_oussm.readers.request import option

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = [
    "cp1250",
    "cp1251",
    "cp1252",
    "cp1253",
    "cp1255",
    "cp1256",
    "cp932",
    "gb18030",
    "cp949",
    "big5",
]


def as_utf8(content: bytes, name: str, encoding: str | None) -> tuple[bytes, list[str]]:
    """Text as UTF-8 with Unix line ends, and a warning if its encoding had to be guessed."""
    warnings = []
    encoding = next((marked for mark, marked in _MARKS if content.startswith(mark)), encoding)
    if encoding is None and content[:400].count(0) > len(content[:400]) / 8:
        encoding = "utf-16-le" if content[1:400:2].count(0) > content[:400:2].count(0) else "utf-16-be"
        if not re.search(rb"\0[\r\n]|[\r\n]\0", content):
            encoding = None
    if encoding is None and not content.isascii():
        text = content.decode(errors="replace")
        bad = text.count("\ufffd") - content.count("\ufffd".encode())
        # Legacy text is hardly ever valid UTF-8 by chance, least of all for most of its characters.
        if bad and len(text) - len(text.encode("ascii", "ignore")) >= 4 * bad:
            content = text.encode()
            warnings.append(
                f"{name} has bytes that are not UTF-8 among others that are. They show as \ufffd."
            )
        elif bad:
            encoding = _code_page(content)
            warnings.append(
                f"{name} is not UTF-8 and was read as {encoding}. "
                f"If names look wrong, give {option('encoding')}."
            )
    if encoding is not None:
        try:
            content = content.decode(encoding).encode()
        except LookupError:
            raise InputError(f"{option('encoding')} names no known encoding: {encoding!r}.") from None
        except UnicodeError as error:
            raise InputError(
                f"{name} is not text in {encoding} ({error}). Give {option('encoding')}."
            ) from None
    if b"\0" in content:
        raise InputError(
            f"{name} holds zero bytes: it is damaged, or it is not text, Excel, Parquet or NetCDF."
        )
    content = content.replace(codecs.BOM_UTF8, b"").removesuffix(b"\x1a")
    if b"\r" in content:
        content = re.sub(rb"\r+\n|\r", b"\n", content)
    return content, warnings


def _code_page(content: bytes) -> str:
    # Detectors need more text than a header has. Accents scattered among ASCII letters are Western.
    sample = b"\n".join(line for line in content[: 2**24].splitlines() if not line.isascii())[:20_000]
    if not re.search(rb"[\x80-\xff]{3}", sample):
        with contextlib.suppress(UnicodeDecodeError):
            content.decode("cp1252")
            return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(re.sub(rb"[\d.,;\t-]+", b" ", sample), cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "latin-1"
