"""Bytes to text, in whichever encoding the file was saved."""

from __future__ import annotations

import codecs
import logging
import re
from pathlib import Path

from bounded_sec.errors import ModelError
from bounded_sec.files.paths import read_bytes

_log = logging.getLogger(__name__)

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = [f"cp{n}" for n in (1252, 1250, 1251, *range(1253, 1258), 932, 936, 949, 950, 874)]
_SAMPLE_BYTES = 20_000
_PHRASE = re.compile(rb'[^,;\t\r\n"]+')
# What another code page looks like when read as Western: runs of accents, or signs inside words.
_NOT_WESTERN = re.compile(
    r"[À-ÿ]{3}|[^\x00-\x7f]{5}|ƒ|[^\W\d][£¥¦¨¯¹¼-¾]|[£¥¦¨¯¹³¼-¾][a-zà-ÿ]{2}|[a-z][³¿][a-z]"
)
_CYRILLIC_WORDS = re.compile(rb"(?:[\xc0-\xdf][\xe0-\xff]{2,}+ ?)++")


def read_text(path: Path, kind: str, encoding: str | None = None) -> str:
    """The file's text. A byte-order mark outranks ``encoding``, which outranks a guess."""
    content = read_bytes(path, kind)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ModelError(f"{path}: this is a workbook or an archive, not text; save it as .xlsx")
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    encoding = marked or encoding or _detect(path, content)
    try:
        text = content.decode(encoding)
    except LookupError:
        raise ModelError(f"encoding is {encoding!r}; name one such as utf-8 or cp1252") from None
    except UnicodeDecodeError as error:
        line = content[: error.start].decode(encoding, "replace").count("\n") + 1
        raise ModelError(
            f"{path}, line {line}: the byte {content[error.start]:#04x} is not valid in the "
            f"encoding {encoding}; retype that character and save as UTF-8, or give --encoding"
        ) from None
    return _without_code_fence(text.lstrip("\ufeff"))


def _without_code_fence(text: str) -> str:
    """Blank the backticks around text that was copied from a page, keeping the line numbers."""
    if text.startswith("```") and text.rstrip().endswith("```"):
        return re.sub(r"\A```\w*", "", text.rstrip()[:-3])
    return text


def _detect(path: Path, content: bytes) -> str:
    start = content[:_SAMPLE_BYTES]
    if start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        return _code_page(path, _foreign_phrases(content))
    return "utf-8"


def _foreign_phrases(content: bytes) -> list[bytes]:
    """The cells that are not plain ASCII: digits and headings would only dilute the evidence."""
    phrases: dict[bytes, None] = {}
    for found in _PHRASE.finditer(content):
        if not found[0].isascii():
            phrases[found[0][:_SAMPLE_BYTES]] = None
            if len(phrases) == 500:
                break
    return list(phrases)


def _code_page(path: Path, phrases: list[bytes]) -> str:
    sample = b" ".join(phrases)
    decoded = sample.decode("utf-8", "replace")
    stray = decoded.count("\ufffd")
    if sum(not character.isascii() for character in decoded) - stray >= 2 * stray > 0:
        return "utf-8"  # With a stray byte, whose line the caller names.
    page = "cp1252" if _looks_western(sample) else _likeliest_page(sample)
    if page is None:
        raise ModelError(
            f"{path}: the encoding is neither UTF-8 nor a code page that can be recognised; "
            "save the file as UTF-8, or name its code page with --encoding"
        )
    _log.warning(
        "%s does not state its encoding and was read as %s, which gives %r; "
        "if that is misspelt, name the right one with --encoding",
        *(path, page, phrases[0].decode(page, "replace")[:40]),
    )
    return page


def _looks_western(sample: bytes) -> bool:
    text = sample.decode("cp1252", "replace")
    return "\ufffd" not in text and not _NOT_WESTERN.search(text)


def _likeliest_page(sample: bytes) -> str | None:
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=_CODE_PAGES, preemptive_behaviour=False).best()
    # A word or two show no language, but their capitals can still show the alphabet.
    if not (best and best.coherence) and _CYRILLIC_WORDS.fullmatch(sample):
        return "cp1251"
    return best.encoding if best else None
