"""Text from bytes, whichever encoding a program saved them in."""

import json
import re

from jaxclust.tables.wording import quoted

_CODE_PAGES = [*(f"cp{page}" for page in range(1250, 1259)), "cp932", "gbk", "cp949", "cp950"]
_ESCAPED_BYTE = re.compile("[\udc80-\udcff]")
_CONTROL_BYTE = re.compile(rb"[\x01-\x08\x0e-\x19]")


def decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    """The text with plain line ends. A guessed encoding is reported in `notes`."""
    encoding = encoding or _marked_encoding(data)
    text = _decode_as(data, encoding) if encoding else _decode_unmarked(data, notes)
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _marked_encoding(data: bytes) -> str | None:
    if (marked := json.detect_encoding(data)) in ("utf-16", "utf-32"):
        return marked
    head = data[:4096]  # without a mark, UTF-16 shows by a zero in every other byte
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decode_as(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except LookupError:
        raise ValueError(f"--encoding {encoding} is not known. Try utf-8 or cp1252.") from None
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise ValueError(
            f"Line {line} is not valid {encoding} text. Pass the file's true --encoding."
        ) from None


def _decode_unmarked(data: bytes, notes: list[str]) -> str:
    head = data[:4096]
    if len(_CONTROL_BYTE.findall(head)) > len(head) / 50 or head.count(0) > len(head) / 2:
        raise ValueError("The file is not text, nor a .npy, Parquet or xlsx file.")
    try:
        return data.decode()
    except UnicodeDecodeError as error:
        line = len(data[: error.start + 1].splitlines())
    text = data.decode(errors="surrogateescape")
    strays = len(_ESCAPED_BYTE.findall(text))
    if len(text) - len(text.encode("ascii", "ignore")) >= 2 * strays:  # UTF-8 for the most part
        encoding = "cp1252"
        text = _ESCAPED_BYTE.sub(
            lambda byte: bytes([ord(byte[0]) - 0xDC00]).decode(encoding, "replace"), text
        )
    else:
        encoding = _code_page(data)
        text = _decode_as(data, encoding)
    words = re.split(r"[,;\t]", re.split(r"\r\n?|\n", text, maxsplit=line)[line - 1])
    sample = next((word for word in words if not word.isascii()), words[0])
    notes.append(
        f"Line {line} is not UTF-8. It was read as {encoding}, which gives {quoted(sample)}; "
        "if that is wrong, pass --encoding."
    )
    return text


def _code_page(data: bytes) -> str:
    """The likeliest Windows code page, judged by the cells that are not ASCII."""
    from charset_normalizer import from_bytes

    cells = dict.fromkeys(re.split(rb"[,;\t\r\n]", data[: 2**22]))
    sample = b" ".join(cell for cell in cells if not cell.isascii()) or data
    guesses = from_bytes(sample, cp_isolation=_CODE_PAGES)
    # Half-width katakana are what the bytes of other scripts look like in the Japanese code page.
    best = next((g for g in guesses if not re.search("[\uff61-\uff9f]", str(g))), guesses.best())
    # A few accents fit many code pages. Western European is the commonest, so it wins a near tie.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", sample):
        western = next((g for g in guesses if "cp1252" in g.could_be_from_charset), None)
        if best is None or len(sample) < 200 or (western and western.chaos <= best.chaos + 0.02):
            return "cp1252"
    if best is None:
        raise ValueError("The file is not UTF-8, and its code page is unclear. Pass --encoding.")
    return best.encoding
