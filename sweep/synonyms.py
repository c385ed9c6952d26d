"""The field's usual words for this package's keys, dimensions, variables and arguments.

A word may mean several names, such as `tx` in the complex model and `n` in the real one. An error
points to the first of them that is valid where the word was used. The words for labels, such as
"ML" for the detector `map`, are in `workflow/labels.py`.
"""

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
