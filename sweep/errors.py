"""The exceptions that reach users, and the hints that their messages share.

When a user gives an unknown name, the message points to the name that was surely meant, if there is
one. That is so in two cases: the name is the field's usual word for one of this package's keys,
dimensions, variables or arguments, or it is a slip of the fingers.

A word of the field may mean several names, such as `tx` in the complex model and `n` in the real
one. A hint gives the first of them that is valid where the word was used. The field's words for
labels, such as "ML" for the detector `map`, get their hints from `workflow/labels.py`.
"""

import re
import shlex
import shutil
import sys
from collections.abc import Iterable
from importlib.util import find_spec

# The names for the columns and for the rows of a matrix, each with the remark that a hint adds.
_REAL_COLUMNS = "It counts real columns, two for each antenna or user of a complex channel."
_REAL_ROWS = "It counts real rows, two for each antenna of a complex channel."
_COLUMNS = {"tx": "", "n": _REAL_COLUMNS}
_ROWS = {"rx": "", "rows": _REAL_ROWS, "m": _REAL_ROWS}

# Each key lists words of the field, and its value gives the names that they mean, each with a
# remark or "". A word is in lower case and has no separators. Only K and M keep their case.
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

# The prefixes that turn a word into its opposite, which is then no misspelling of that word.
_NEGATIONS = ("un", "im", "in", "no", "non", "not", "dis")


class InputError(ValueError):
    """The error for bad input. Its message names the cause, the place and the remedy.

    Examples
    --------
    >>> import sweep
    >>> try:
    ...     sweep.thresholds(M=4, p=2)
    ... except sweep.InputError as error:
    ...     print(error)
    p must be in (0, 1], not 2
    """


class SweepError(RuntimeError):
    """The error for work that did not finish although the input was good.

    The store keeps what was done, so running the same workflow again computes only the rest.

    Examples
    --------
    >>> import sweep
    >>> issubclass(sweep.SweepError, RuntimeError), issubclass(sweep.SweepError, sweep.InputError)
    (True, False)
    """


def unknown(what: str, name: str, choices: Iterable[str]) -> str:
    """Return the message that a name is not among the choices, with a hint if there is one.

    `what` is the kind of thing that was to be named.

    >>> unknown("key", "sigm", ["p", "sigma"])
    "unknown key 'sigm': did you mean 'sigma'? (choose from p, sigma)"
    """
    choices = list(dict.fromkeys(choices))
    problem = f"unknown {what} {name!r}"
    question = did_you_mean(name, choices)
    if question:
        problem += f": {question}"
    return f"{problem} (choose from {', '.join(choices)})"


def did_you_mean(name: str, choices: Iterable[str], place: str = "") -> str:
    """Return the question whether a name means one of the choices, or "" if none is likely.

    `place` says where the choices belong. Any remarks on the suggested names follow the question.

    >>> did_you_mean("kfactor", ["k_db", "r"], "in the label")
    "did you mean 'k_db' in the label? It is in decibels."
    """
    remarks_by_name = likely_names(name, choices)
    if not remarks_by_name:
        return ""
    suggestions = " or ".join(map(repr, remarks_by_name))
    question = f"did you mean {suggestions} {place}".rstrip()
    remarks = [remark for remark in remarks_by_name.values() if remark]
    return " ".join([f"{question}?", *remarks])


def likely_names(name: str, choices: Iterable[str]) -> dict[str, str]:
    """Return the choices that a name is a synonym or a misspelling of.

    Each choice maps to a remark for the hint, or to "". A word of the field is never taken for a
    misspelling of another word.

    >>> likely_names("Nt", ["n", "tx"]), likely_names("ber", ["per_matrix", "beer"])
    ({'tx': ''}, {})
    """
    choices = list(choices)
    synonyms = _meanings(name) or _meanings(_normalized(name))
    for synonym, remark in synonyms.items():
        if synonym in choices:
            return {synonym: remark}
    matches = [choice for choice in choices if _normalized(choice) == _normalized(name)]
    if not matches and not synonyms:
        matches = [choice for choice in choices if _is_typo(name, choice)]
    return dict.fromkeys(matches, "")


def install_command(*packages: str) -> str:
    """Return the shell command that adds packages to the running Python, which may have no pip."""
    python = shlex.quote(sys.executable)
    requirements = shlex.join(packages)
    if find_spec("pip"):
        return f"{python} -m pip install {requirements}"
    if shutil.which("uv"):
        return f"uv pip install --python {python} {requirements}"
    return f"{python} -m ensurepip && {python} -m pip install {requirements}"


def _meanings(word: str) -> dict[str, str]:
    """Return the names that a word of the field can mean, in order, each with a remark or "".

    >>> list(_meanings("nt")), _meanings("banana")
    (['tx', 'n'], {})
    """
    remarks_by_name: dict[str, str] = {}
    for words, names in _MEANINGS.items():
        if word in words.split():
            remarks_by_name |= names
    return remarks_by_name


def _words(name: str) -> list[str]:
    """Return the runs of letters and digits in a name, in lower case."""
    return re.findall(r"[^\W_]+", name.lower())


def _normalized(name: str) -> str:
    """Return a name in lower case and without separators."""
    return "".join(_words(name))


def _is_typo(name: str, choice: str) -> bool:
    """Return whether `name` is a slip of the fingers for `choice`, and names nothing else.

    Another number (type3), an opposite (uncorrelated) and another abbreviation (mmse-pic) all lie
    a letter or two from a valid name, and none of them is a slip.
    """
    shorter, longer = sorted((_normalized(name), _normalized(choice)), key=len)
    has_other_numbers = re.findall(r"\d+", shorter) != re.findall(r"\d+", longer)
    is_opposite = any(longer == prefix + shorter for prefix in _NEGATIONS)
    if has_other_numbers or is_opposite:
        return False
    pairs = [(shorter, longer)]
    if len(_words(name)) == len(_words(choice)):  # Then each word must be close too.
        pairs += zip(_words(name), _words(choice), strict=True)
    return all(_are_close(first, second) for first, second in pairs)


def _are_close(first: str, second: str) -> bool:
    """Return whether two words differ by no more slips than their length makes likely."""
    shorter, longer = sorted((first, second), key=len)
    if len(longer) > 3:
        return _within_slips(shorter, longer, 2 if len(shorter) >= 8 else 1)
    # In so short a word, another letter makes another word. A letter may be moved or doubled.
    has_same_letters = set(shorter) == set(longer)
    return has_same_letters and _within_slips(shorter, longer, 1)


def _within_slips(first: str, second: str, slips: int) -> bool:
    """Return whether at most so many slips turn one word into the other.

    A slip adds, drops or changes a letter, or swaps two neighbouring letters.
    """
    if first == second:
        return True
    if slips == 0:
        return False
    while first[:1] == second[:1]:
        first, second = first[1:], second[1:]
    # The words now differ in their first letters. These are left after each possible slip there.
    remainders = [(first, second[1:]), (first[1:], second), (first[1:], second[1:])]
    is_swap = first[:2] == second[:2][::-1]
    if is_swap:
        remainders.append((first[2:], second[2:]))
    return any(_within_slips(*pair, slips - 1) for pair in remainders)
