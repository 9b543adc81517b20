"""The encoding of a text file, as far as its bytes show it."""

import codecs
import re

from sysrisk_cvx.errors import InputError

SAMPLE_BYTES = 1 << 20
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = [*(f"cp{n}" for n in (*range(1250, 1258), 932, 936, 949, 950, 850)), "mac_roman"]
# What other code pages turn into when read as cp1252: runs of accents, or symbols inside words.
_NOT_WESTERN = re.compile(
    r"[À-ÿ]{3}|[^\x00-\x7fÀ-ÿœŠš€£¥§©®°±‘’“”„«»–—…\xa0]|£[a-zÀ-ÿ]|[a-z]Š|\ufffd"
    r"|[ÂÃ][\xa0-\xbf]"
)
#: The accented letters of the languages that are written in each code page of Latin letters.
_ALPHABETS = {
    "cp1252": ["àâæçéèêëîïôœùûüÿ", "äöüßé", "áéíñóúü", "áâãàçéêíóôõú", "àèéìòù", "åäæöøé"],
    "cp1250": ["áčďéěíňóřšťúůýž", "áäčďéíĺľňóôŕšťúýž", "ąćęłńóśźż", "áéíóöőúüű", "ăâîşţ", "čćđšž"],
    "cp1254": ["âçğıİîöşûü"],
    "cp1257": ["āčēģīķļņšūž", "ąčęėįšųūž"],
}


def decode(data: bytes, encoding: str | None = None) -> tuple[str, str]:
    """Return the encoding of the start of a file, and its text."""
    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark))
    encoding = next(marked, encoding)
    if not encoding and data.count(0) > len(data) / 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        "".encode(encoding or "utf-8")
    except (LookupError, ValueError):
        raise InputError(f'encoding {encoding!r} is unknown. Use one like "cp1252".') from None
    try:
        return encoding or "utf-8", codecs.getincrementaldecoder(encoding or "utf-8")().decode(data)
    except UnicodeError as error:
        western = data.decode("cp1252", errors="replace")
        likelier = _likelier_page(data, western)
        if encoding or likelier or _NOT_WESTERN.search(western):
            raise undecodable(error, likelier) from None
        return "cp1252", western


def _likelier_page(data: bytes, western: str) -> str | None:
    """Return a code page in which all words fit one language, if some word fits no Western one."""
    words = set(re.findall(r"\w*[^\W\x00-\x7f]\w*", western))
    if all(_is_spelt_in(word, "cp1252") for word in words):
        return None
    for page in [*_ALPHABETS][1:]:
        text = data.decode(page, errors="replace")
        if text != western and _is_spelt_in(text, page):
            return page
    return None


def _is_spelt_in(text: str, page: str) -> bool:
    letters = {letter for letter in set(text) if letter.isalnum() and not letter.isascii()}
    return any(letters <= {*alphabet, *alphabet.upper()} for alphabet in _ALPHABETS[page])


def undecodable(error: UnicodeError, encoding: str | None = None) -> InputError:
    """Return the refusal of a text, with the `encoding` that it seems to have, or else a guess."""
    data, start = getattr(error, "object", b""), getattr(error, "start", 0)
    encoding = encoding or _guess(data[:SAMPLE_BYTES])
    shown = data[max(0, start - 10) : start + 20].decode(encoding, errors="replace")
    return InputError(
        f"The text is in an encoding that the file does not state. If {shown!r} reads right, set "
        f'encoding = "{encoding}". Otherwise name another encoding, or save the file as UTF-8.'
    )


def _guess(data: bytes) -> str:
    import charset_normalizer

    words = b" ".join(re.findall(rb"[^,;\t\r\n]*[\x80-\xff][^,;\t\r\n]*", data))
    guess = charset_normalizer.from_bytes(words, cp_isolation=_CODE_PAGES).best()
    return guess.encoding if guess else "cp1252"
