"""The field's usual words for this package's keys, dimensions, variables and arguments.

A word may mean several names, such as `tx` in the complex model and `n` in the real one. An error
points to the first of them that is valid where the word was used. The words for labels, such as
"ML" for the detector `map`, are in `workflow/labels.py`.

The exceptions that reach users, and the wording that they share.
"""

import re
import shlex
import shutil
import sys
from collections.abc import Iterable
from importlib.util import find_spec

_REAL_COLUMNS = "It counts real columns, two for each antenna or user of a complex channel."
_REAL_ROWS = "It counts real rows, two for each antenna of a complex channel."
_COLUMNS = {"tx": "", "n": _REAL_COLUMNS}
_ROWS = {"rx": "", "rows": _REAL_ROWS, "m": _REAL_ROWS}

# Words, in lower case and without separators, and the names that they mean, each with a remark.
# Only the single letters K and M keep their case.
_MEANINGS: dict[str, dict[str, str]] = {
    "nt ntx numtx txantennas transmitantennas transmitters users nusers numusers ues streams "
    "layers columns cols tx n": _COLUMNS,
    "nr nrx numrx rxantennas receiveantennas receivers chips spreadingfactor rx rows m": _ROWS,
    "antennas nantennas numantennas": {
        "tx": "It counts the transmit antennas, and rx the receive antennas.",
        "n": "It counts real columns and rows counts real rows, two for each complex one.",
    },
    "K": {"k": "", "k_db": "It is in decibels.", **_COLUMNS},
    "modulation mod modulationorder modorder alphabet qam psk M": {
        "constellation": "Its values are names such as qpsk and 16qam.",
        "M": "The real symbols are 0, +-1, ..., +-(2M-1), so M = 1 is QPSK and M = 2 is 16-QAM.",
    },
    "constellation": {"M": "In the real model, M = 1 is QPSK and M = 2 is 16-QAM."},
    "snr snrs snrdbs": {"snr_db": ""},
    "esn0 esno esn0db esnodb": {
        "snr_db": "That is not Es/N0: it counts the power that a row receives from all users."
    },
    "ebn0 ebno ebnodb": {"ebn0_db": ""},
    "noise noisestd std": {"sigma": "It is the standard deviation of each real part of the noise."},
    "n0 sigma2 noisevar noisevariance noisepower variance": {
        "sigma": "It is not a variance, but the standard deviation of each real part of the noise."
    },
    "activity pa pactive activityprobability sparsity": {
        "p": "It is the chance that a symbol is not zero."
    },
    "ka activeusers nactive numactive": {"active": ""},
    "framelength blocklength timeslots": {"slots": ""},
    "channel channelmodel channeltype fading matrix": {"matrix_type": ""},
    "channels realizations realisations nchannels numchannels nmatrices nummatrices": {
        "matrices": ""
    },
    "ntrials numtrials frames vectors samples runs": {
        "trials": "It counts the trials on each matrix."
    },
    "receiver decoder equalizer equaliser algorithm detection": {"detector": ""},
    "order ordering orderings sorting permutation strategies": {"strategy": ""},
    "csir channelestimation channelknowledge estimation csierror": {"csi": ""},
    "fer bler wer ver per cer frameerrorrate blockerrorrate worderrorrate vectorerrorrate": {
        "error": "It is the chance that any symbol of x is wrong."
    },
    "bep biterrorrate ber": {"ber": ""},
    "sep symbolerrorrate ser": {"ser": ""},
    "fa far pfa pf fpr falsealarmrate falsepositive": {"false_alarm": ""},
    "md mdr pmd pm fnr miss misses missrate misdetection misseddetection": {"missed": ""},
    "success successrate successprobability": {"sp": ""},
    "complexity visitednodes": {"nodes": ""},
    "iter iters niter maxiter numiter": {"iterations": ""},
    "rho corr correlation": {"r": ""},
    "k kfactor": {"k_db": "It is in decibels."},
    "kappa condition conditionnumber": {"cond": ""},
    "lambda": {"lam": ""},
    "importance importancesampling is": {"rare": ""},
    "montecarlo mc": {"plain": ""},
    "variable": {"var": ""},
    "select selection": {"sel": ""},
    "out outfile": {"output": ""},
    "tex": {"latex": ""},
    "md": {"markdown": ""},
    "text txt": {"table": ""},
}


def meanings(word: str) -> dict[str, str]:
    """Return the names that a word of the field can mean, in order, each with a remark or "".

    >>> list(meanings("nt")), meanings("banana")
    (['tx', 'n'], {})
    """
    groups = (names for words, names in _MEANINGS.items() if word in words.split())
    return {name: remark for names in groups for name, remark in names.items()}


_NEGATIONS = ("un", "im", "in", "no", "non", "not", "dis")


class InputError(ValueError):
    """Bad input. The message names the cause, the place and the remedy."""


class SweepError(RuntimeError):
    """The input was good but the work did not finish. What was done is kept."""


def unknown(what: str, name: str, choices: Iterable[str]) -> str:
    """Say that `name` is not among `choices`, and point to what it surely means, if anything.

    >>> unknown("key", "sigm", ["p", "sigma"])
    "unknown key 'sigm': did you mean 'sigma'? (choose from p, sigma)"
    """
    choices = list(dict.fromkeys(choices))
    problem = f"unknown {what} {name!r}"
    if question := did_you_mean(name, choices):
        problem += f": {question}"
    return f"{problem} (choose from {', '.join(choices)})"


def did_you_mean(name: str, choices: Iterable[str], place: str = "") -> str:
    """Ask whether `name` means one of the choices, which belong in `place`; or return ""."""
    names = likely_names(name, choices)
    if not names:
        return ""
    question = f"did you mean {' or '.join(map(repr, names))} {place}".rstrip()
    return " ".join(filter(None, [f"{question}?", *names.values()]))


def likely_names(name: str, choices: Iterable[str]) -> dict[str, str]:
    """Return the choices that `name` is a synonym or a misspelling of, each with a remark or "".

    A word of the field is never taken for a misspelling of another word.

    >>> likely_names("Nt", ["n", "tx"]), likely_names("ber", ["per_matrix", "beer"])
    ({'tx': ''}, {})
    """
    choices = list(choices)
    synonyms = meanings(name) or meanings(_squeezed(name))
    for meant, remark in synonyms.items():
        if meant in choices:
            return {meant: remark}
    alike = [choice for choice in choices if _squeezed(choice) == _squeezed(name)]
    if not (alike or synonyms):
        alike = [choice for choice in choices if _is_typo(name, choice)]
    return dict.fromkeys(alike, "")


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", name.lower())


def _squeezed(name: str) -> str:
    return "".join(_words(name))


def _is_typo(name: str, choice: str) -> bool:
    """Whether `name` is a slip of the fingers for `choice`, and not a name of something else.

    Another number (type3), an opposite (uncorrelated) and another abbreviation (mmse-pic) all lie
    a letter or two from a valid name.
    """
    shorter, longer = sorted((_squeezed(name), _squeezed(choice)), key=len)
    if re.findall(r"\d+", shorter) != re.findall(r"\d+", longer):
        return False
    if any(longer == prefix + shorter for prefix in _NEGATIONS):
        return False
    pairs = [(shorter, longer)]
    if len(_words(name)) == len(_words(choice)):
        pairs += zip(_words(name), _words(choice), strict=True)
    return all(_are_close(*pair) for pair in pairs)


def _are_close(first: str, second: str) -> bool:
    """Whether two words differ by no more slips than their length makes likely."""
    shorter, longer = sorted((first, second), key=len)
    if len(longer) > 3:
        return _within_slips(shorter, longer, 2 if len(shorter) >= 8 else 1)
    # In so short a word, another letter makes another word. One may be moved or doubled.
    has_same_letters = set(shorter) == set(longer)
    return has_same_letters and _within_slips(shorter, longer, 1)


def _within_slips(first: str, second: str, slips: int) -> bool:
    """Whether adding, dropping, changing or swapping letters so many times makes them equal."""
    if first == second or slips == 0:
        return first == second
    while first[:1] == second[:1]:
        first, second = first[1:], second[1:]
    rests = [(first, second[1:]), (first[1:], second), (first[1:], second[1:])]
    if first[:2] == second[:2][::-1]:
        rests.append((first[2:], second[2:]))
    return any(_within_slips(*rest, slips - 1) for rest in rests)


def install_command(*packages: str) -> str:
    """The shell command that adds `packages` to the running Python, which may have no pip."""
    python, wanted = shlex.quote(sys.executable), shlex.join(packages)
    if find_spec("pip"):
        return f"{python} -m pip install {wanted}"
    if shutil.which("uv"):
        return f"uv pip install --python {python} {wanted}"
    return f"{python} -m ensurepip && {python} -m pip install {wanted}"
