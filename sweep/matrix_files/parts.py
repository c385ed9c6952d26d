"""Recognise names that mark the two parts of complex numbers, such as `h1_re` and `Im(h1)`.

The names are those of columns, rows or variables. A name is compared by its tokens, which are its
words and numbers in lower case. A mark is a token, such as `re`, that says which part is meant.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

from sweep.errors import InputError

# The marks of each part, in English, French and German, without accents.
_REAL = {"re", "real", "reel", "realteil", "realpart"}
_IMAGINARY = {"im", "imag", "img", "imaginary", "imaginaire", "imaginarteil", "imagpart"}
# The marks that go together, surest first: h_re and h_im, I1 and Q1, Hr and Hi, h_r and h_j.
_MARK_PAIRS = (_REAL, _IMAGINARY), ({"i"}, {"q"}), ({"r"}, {"i"}), ({"r"}, {"j"})
# The marks of the polar form, which network analysers write.
_MAGNITUDE = {"abs", "amp", "amplitude", "db", "gain", "mag", "magnitude", "modulus"}
_PHASE = {"ang", "angle", "arg", "deg", "ph", "phase", "phi", "rad", "theta"}

# Patterns of other terms for the parts, and their marks: "In-phase", "Quadrature", and the Chinese.
_SYNONYMS = {"(?i)in.?phase|\u5b9e\u90e8": " re ", "(?i)quadrature|\u865a\u90e8": " im "}
# An accent, once Unicode's decomposition has parted it from its letter.
_ACCENT = re.compile("[\u0300-\u036f]")
# A word, a run of capitals, or a number: "ReH_12" has Re, H and 12.
_TOKEN = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+")
# A usual symbol and a mark in one word, in either order: "hre", "txim", "yr", "imh".
_GLUED_MARK = re.compile(r"\b(?:([ghay]|ch|[rt]x)(re|im|real|imag|r|i)|(re|im)([hay]))\b")


def tokens(name: str) -> list[str]:
    """Return the words and numbers of a name, in lower case and without accents.

    >>> tokens("ReH_12"), tokens("Hre")
    (['re', 'h', '12'], ['h', 're'])
    """
    for pattern, mark in _SYNONYMS.items():
        name = re.sub(pattern, mark, name)
    name = _ACCENT.sub("", unicodedata.normalize("NFKD", name))
    spaced = " ".join(_TOKEN.findall(name)).lower()
    return _GLUED_MARK.sub(r"\1\3 \2\4", spaced).split()


def mentioned(text: str) -> tuple[bool, bool]:
    """Return whether a text speaks of real parts, and whether it speaks of imaginary parts."""
    words = set(tokens(text))
    return bool(words & _REAL), bool(words & _IMAGINARY)


def find_pairs(names: Sequence[str]) -> list[tuple[int, int]]:
    """Return the index of each real part among the names, with the index of its imaginary part.

    The two names of a pair differ only in their marks. If any marked name lacks its partner, that
    kind of mark gives no pairs at all.

    >>> find_pairs(["k", "re_a", "re_b", "im_a", "im_b"]), find_pairs(["I", "Q", "I", "Q"])
    ([(1, 3), (2, 4)], [(0, 1), (2, 3)])
    """
    tokenised = [tokens(name) for name in names]
    # If columns are lettered a, b, c, ..., then i, j, q and r mark no parts. A column that is
    # named g is taken as the sign of such lettering.
    is_alphabet = ["g"] in tokenised
    for real_marks, imaginary_marks in _MARK_PAIRS:
        if is_alphabet and real_marks is not _REAL:
            continue
        real = _marked_places(tokenised, real_marks)
        imaginary = _marked_places(tokenised, imaginary_marks)
        if real and real.keys() == imaginary.keys():
            pairs = [(real[key], imaginary[key]) for key in real]
            if all(real_place != imaginary_place for real_place, imaginary_place in pairs):
                return pairs
    return []


def refuse_polar(names: Sequence[str]) -> None:
    """Refuse the names of magnitudes and phases, because a file seldom tells their units.

    Names are polar if there are as many magnitudes as phases, as in `mag,phase`, or if half of
    four or more names are phases, as in `r1,theta1,r2,theta2`.
    """
    tokenised = [set(tokens(name)) for name in names]
    magnitudes = [k for k, name in enumerate(tokenised) if name & _MAGNITUDE and not name & _PHASE]
    phases = [k for k, name in enumerate(tokenised) if name & _PHASE and not name & _MAGNITUDE]
    half_are_phases = len(phases) > 1 and 2 * len(phases) == len(names)
    if phases and (len(magnitudes) == len(phases) or half_are_phases):
        magnitude = next(k for k in magnitudes or range(len(names)) if k not in phases)
        raise InputError(
            f"{names[magnitude].strip()[:40]!r} and {names[phases[0]].strip()[:40]!r} label a "
            "magnitude and a phase, whose units are not known; save real and imaginary parts"
        )


def _marked_places(tokenised: Sequence[list[str]], marks: set[str]) -> dict[tuple[str, int], int]:
    """Return the places of the names that have one of the marks.

    A key is the name without its mark, and how often that has occurred so far. The second `I` of
    `I,Q,I,Q` thus has the same key as the second `Q`.
    """
    places = {}
    occurrences = Counter[str]()
    for place, name in enumerate(tokenised):
        if marks.intersection(name):
            stem = " ".join(token for token in name if token not in marks)
            occurrences[stem] += 1
            places[stem, occurrences[stem]] = place
    return places
