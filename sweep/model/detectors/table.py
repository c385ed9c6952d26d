"""The table of detectors. A row says all that the rest of the package needs to know of one.

Several detectors work on the ridge problem, in which A has the further rows sqrt(a) I. The
`penalty` of a prior is lambda / sigma^2, where lambda is what a user pays for being active. The
`_*_ridge` functions return a / sigma^2.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from sweep import limits
from sweep.model.detectors.lattice import detect_lll_sic
from sweep.model.detectors.linear import (
    detect_known_activity,
    detect_linear,
    detect_sic,
    detect_single_user,
    linear_centres,
    sic_centres,
    single_user_centres,
)
from sweep.model.detectors.message_passing import detect_amp, detect_ep, detect_oamp
from sweep.model.detectors.problem import Answer, Problem
from sweep.model.detectors.search import detect_kbest, detect_map
from sweep.model.rare import boundaries, differences
from sweep.model.rare.trials import Trials, Weights
from sweep.model.signal.alphabets import Alphabet
from sweep.model.signal.priors import Prior
from sweep.model.theory.rules import RuleFields, rule
from sweep.numerics.arrays import Floats
from sweep.values import Arguments, Real, Whole, label_name

# The most symbols whose differences rare sampling lists: of a square grid, and of other alphabets
_MOST_GRID_SYMBOLS, _MOST_LISTED_SYMBOLS = 256, 32


@dataclass(frozen=True)
class Aim:
    """A method of rare sampling, which turns plain trials into ones that often fail."""

    draw: Callable[[Trials], Weights]  # changes the trials, and returns their weights
    # Whether the method can be used with an alphabet and the detector's arguments
    suits: Callable[[Alphabet, Mapping[str, Any]], bool]
    # True if it needs matrices under which two signals look alike, and not nearly singular ones
    has_own_matrices: bool = False


@dataclass(frozen=True)
class Detector:
    """What a detector takes, and what it can do."""

    title: str  # its name in figures
    arguments: Arguments = field(default_factory=dict)
    dense_title: str = ""  # the field's name for it at p = 1, if that is another
    spelled_out: tuple[str, ...] = ()  # the arguments that its label shows even at their default
    # The detector itself, which takes a Problem and the arguments. None for a user's function.
    detect: Callable[..., Answer] | None = None
    # For rare sampling: the soft estimates that it decides on, and their variances over sigma^2
    centres: Callable[[Problem], tuple[Floats, Floats]] | None = None
    aim: Aim | None = None  # without one, its trials stay plain under rare sampling
    ridge: Callable[[Prior], float] | None = None  # a / sigma^2 of its ridge problem
    depends_on_order: bool = False  # True if it follows the strategy's order of the columns
    searches: bool = False  # True if it searches a tree, and counts the nodes
    can_be_cut_short: bool = False  # True if its search can run out of nodes
    has_formula: bool = False  # True if its success probability is known exactly
    has_penalty: bool = True  # if False, lambda is 0
    has_box: bool = True  # if False, it answers with any integer, whatever M and p are
    needs_full_rank: bool = False
    needs_lattice: bool = False  # True if it needs PAM or square QAM, with every user active
    weighs_symbols: bool = False  # True if it goes through the whole alphabet for each user
    is_reference: bool = False  # True if it is told something of x, and so is never a winner
    # The most nodes of a tree that one trial can visit, from n and the arguments
    nodes: Callable[[int, Mapping[str, Any]], float] = lambda n, options: 0
    # Roughly how many products of a matrix and a vector a trial costs, from n and the arguments
    products: Callable[[int, Mapping[str, Any]], float] = lambda n, options: 1
    without_zeros: str | None = None  # what to tell whoever asks for it at p = 1

    def rule(self, alphabet: Alphabet | int, p: float, sigma: float, **penalty: Any) -> RuleFields:
        """Return the constants from which the Babai point and its success probability follow.

        `penalty` may hold `scale`, a factor on the prior's lambda, or `lam`, which replaces it.
        """
        return rule(
            alphabet, p, sigma, has_penalty=self.has_penalty, has_box=self.has_box, **penalty
        )

    def notice(self, p: float) -> str | None:
        """Return what a user should be told, once, on asking for this detector at this p."""
        return self.without_zeros if p == 1 else None


def mmse_ridge(prior: Prior) -> float:
    """Return the ridge of the linear MMSE estimate: 1 over the mean square of a real part of x."""
    return prior.parts / (prior.p * prior.energy)


def _active_ridge(prior: Prior) -> float:
    """Return the MMSE ridge for users that are known to send."""
    return mmse_ridge(prior._replace(p=1))


def _kbest_ridge(prior: Prior) -> float:
    """Return the MMSE ridge, with p taken as at least 1e-9.

    A ridge shifts the search's costs by about sigma^2 / p, which must not drown their digits.
    """
    return mmse_ridge(prior._replace(p=max(prior.p, 1e-9)))


def _search_ridge(prior: Prior) -> float:
    """Return MAP's ridge: the largest that makes no cost negative, but not below a floor.

    A larger ridge needs a constant added to the costs, which weakens the pruning. The floor is a
    fifth of the MMSE ridge at p = 1. It costs tall matrices little, and square ones are searched
    about four times faster than with no ridge.
    """
    return max(2 * prior.penalty / (prior.slots * prior.peak), _active_ridge(prior) / 5)


def _can_list_boundaries(alphabet: Alphabet, options: Mapping[str, Any]) -> bool:
    return alphabet.size <= limits.POINTS


def _can_list_differences(alphabet: Alphabet, options: Mapping[str, Any]) -> bool:
    """Return whether the alphabet is small enough, and the detector's lambda is that of true MAP.

    The method knows only where true MAP errs.
    """
    is_true_map = options["scale"] == 1 and options["lam"] is None
    most_symbols = _MOST_GRID_SYMBOLS if alphabet.M else _MOST_LISTED_SYMBOLS
    return is_true_map and alphabet.size <= most_symbols


_AT_BOUNDARIES = Aim(boundaries.aim, _can_list_boundaries)
_AT_DIFFERENCES = Aim(differences.aim, _can_list_differences, has_own_matrices=True)

_LAMBDA: Arguments = {"scale": (Real(0, 1e6), 1.0), "lam": (Real(0, limits.LARGEST), None)}
_ITERATIONS = Whole(1, limits.ITERATIONS)
_BABAI: dict[str, Any] = {
    "detect": detect_sic,
    "centres": sic_centres,
    "has_formula": True,
    "aim": _AT_BOUNDARIES,
    "depends_on_order": True,
    "needs_full_rank": True,
}

DETECTORS = {
    "rb": Detector("RB", _LAMBDA, dense_title="ZF-SIC", **_BABAI),
    "bb": Detector(
        "BB",
        has_penalty=False,
        without_zeros="At p = 1 no symbol is 0, but bb can still answer 0. For the usual ZF-SIC "
        "(zero forcing with successive cancellation), use rb.",
        **_BABAI,
    ),
    "ob": Detector("OB", has_penalty=False, has_box=False, **_BABAI),
    "zf": Detector(
        "ZF", detect=detect_linear, centres=linear_centres, aim=_AT_BOUNDARIES, needs_full_rank=True
    ),
    "mmse": Detector(
        "MMSE", detect=detect_linear, centres=linear_centres, aim=_AT_BOUNDARIES, ridge=mmse_ridge
    ),
    "mmse-sic": Detector(
        "MMSE-SIC",
        detect=detect_sic,
        centres=sic_centres,
        aim=_AT_BOUNDARIES,
        ridge=mmse_ridge,
        depends_on_order=True,
    ),
    "kbest": Detector(
        "K-best",
        {"k": (Whole(1, 2**16), 16)},
        spelled_out=("k",),
        detect=detect_kbest,
        ridge=_kbest_ridge,
        depends_on_order=True,
        searches=True,
        nodes=lambda n, options: 2 * n * options["k"],
    ),
    "map": Detector(
        "MAP",
        {**_LAMBDA, "nodes": (Whole(0, 10**9), 10**6)},
        dense_title="ML",
        detect=detect_map,
        aim=_AT_DIFFERENCES,
        ridge=_search_ridge,
        searches=True,
        can_be_cut_short=True,
        nodes=lambda n, options: n + options["nodes"],
    ),
    "ep": Detector(
        "EP",
        {"iterations": (_ITERATIONS, 10), "damping": (Real(0, 1, "[)"), 0.9)},
        detect=detect_ep,
        weighs_symbols=True,
        products=lambda n, options: options["iterations"] * n / 2,
    ),
    "amp": Detector(
        "AMP",
        {"iterations": (_ITERATIONS, 30)},
        detect=detect_amp,
        weighs_symbols=True,
        products=lambda n, options: options["iterations"] * (1 + 60 / n),
    ),
    "oamp": Detector(
        "OAMP",
        {"iterations": (_ITERATIONS, 10)},
        detect=detect_oamp,
        weighs_symbols=True,
        products=lambda n, options: options["iterations"] * n / 4,
    ),
    "lll-sic": Detector(
        "LLL-SIC",
        {"delta": (Real(0.25, 1, "(]"), 0.75)},
        detect=detect_lll_sic,
        ridge=mmse_ridge,
        needs_lattice=True,
        products=lambda n, options: 10 * n,
    ),
    "known-activity": Detector(
        "Known activity", detect=detect_known_activity, ridge=_active_ridge, is_reference=True
    ),
    "single-user": Detector(
        "Single user",
        detect=detect_single_user,
        centres=single_user_centres,
        aim=_AT_BOUNDARIES,
        is_reference=True,
    ),
}

_ZF_SIC = "write rb, which at p = 1 is ZF-SIC"
_EXACT = "write map, the exact search: at p = 1 it is maximum likelihood (a sphere decoder)"
_V_BLAST = "V-BLAST is the strategy lsp, with the detector rb (ZF) or mmse-sic (MMSE)"

# Names from the field, in lower case without spaces or hyphens, and what to write for each.
FIELD_NAMES = {
    name: advice
    for names, advice in {
        "zfsic zfdfe": _ZF_SIC,
        "sic dfe": f"{_ZF_SIC}, or mmse-sic",
        "osic vblast blast zfvblast mmsevblast zfosic mmseosic": _V_BLAST,
        "sqrd zfsqrd mmsesqrd": "SQRD is the strategy sqrd, with the detector rb (ZF) or mmse-sic",
        "mmsedfe lmmsesic": "write mmse-sic",
        "ml mld maximumlikelihood sphere spheredecoder spheredecoding sd optimal": _EXACT,
        "lmmse": "write mmse",
        "zeroforcing ls leastsquares decorrelator": "write zf",
        "linear": "write zf or mmse",
        "qrm qrdm qrmmld malgorithm": "write kbest(k=16), where k is the number of survivors",
        "babai": "write rb (regularized), bb (box-constrained) or ob (ordinary)",
        "mfb matchedfilterbound singleuserbound sub simo": "write single-user",
        "oracle genie oraclemmse oraclels genieaided knownsupport": "write known-activity (mmse on "
        "the users that are truly active) or single-user (all others cancelled)",
        "lama gamp camp": "write amp",
        "vamp": "write oamp",
        "epd epdetector expectationpropagation": "write ep",
        "lll lr lrsic lrmmse lrmmsesic lllmmse latticereduction": "write lll-sic",
        "omp lasso mf mrc": "it is not built in: give your own function, as module:function",
    }.items()
    for name in names.split()
}


def detector_of(label: str) -> Detector:
    """Return the row for a label such as `map(nodes=100)`, or a plain one for a user's function."""
    return DETECTORS.get(label_name(label)) or Detector(label)


def for_any_rank() -> str:
    """Return a list, in words, of the detectors that take wide and rank-deficient matrices."""
    names = [name for name, row in DETECTORS.items() if not row.needs_full_rank]
    names = [name for name in names if not DETECTORS[name].is_reference]
    return f"{', '.join(names)} or a plug-in"
