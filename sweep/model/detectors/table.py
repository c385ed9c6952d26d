"""The table of detectors. A row says all that the rest of the package needs to know of one.

`rb`, `bb` and `ob` also have an SP formula, and tuned kernels for the real model.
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
from sweep.model.signal.alphabets import Alphabet
from sweep.model.signal.priors import Prior
from sweep.model.theory.rules import RuleFields, rule
from sweep.numerics.arrays import Floats
from sweep.values import Arguments, Real, Whole


@dataclass(frozen=True)
class Detector:
    """What a detector takes, and what it can do."""

    title: str  # in figures
    arguments: Arguments = field(default_factory=dict)
    dense_title: str = ""  # the field's name for it at p = 1, if that is another
    spelled_out: tuple[str, ...] = ()  # arguments that its label shows even at their default
    # It takes a Problem and the arguments. A user's function is called by `evaluation` instead.
    detect: Callable[..., Answer] | None = None
    # What a linear detector decides on, and the variances of that. Rare sampling aims by them.
    centres: Callable[[Problem], tuple[Floats, Floats]] | None = None
    depends_on_order: bool = False
    can_be_cut_short: bool = False
    has_formula: bool = False  # for its SP
    has_penalty: bool = True  # else lambda is 0
    has_box: bool = True  # else it answers with any integer, whatever M and p are
    # a / sigma^2 of the ridge problem that it works on
    ridge: Callable[[Prior], float] | None = None
    needs_full_rank: bool = False
    needs_lattice: bool = False  # PAM or square QAM, with every user active
    weighs_symbols: bool = False  # every one of the alphabet, which must then be small enough
    searches: bool = False  # a tree, whose nodes it counts
    aim: str = ""  # the file in `model.rare` that draws its trials under rare sampling
    is_reference: bool = False  # it is told something of x, so it never counts as a winner
    # The most nodes of a tree that one trial can visit, from n and the arguments
    nodes: Callable[[int, Mapping[str, Any]], float] = lambda n, options: 0
    # Likewise, roughly how many products of a matrix and a vector a trial costs
    products: Callable[[int, Mapping[str, Any]], float] = lambda n, options: 1
    without_zeros: str | None = None  # what to tell whoever asks for it at p = 1

    def rule(self, alphabet: Alphabet | int, p: float, sigma: float, **penalty: Any) -> RuleFields:
        """Return this detector's rule in one cell. `penalty` may hold its `scale` or its `lam`."""
        return rule(
            alphabet, p, sigma, has_penalty=self.has_penalty, has_box=self.has_box, **penalty
        )

    def notice(self, p: float) -> str | None:
        """What a user should be told, once, on asking for this detector at this p."""
        return self.without_zeros if p == 1 else None


def _mmse_ridge(prior: Prior) -> float:
    """1 over the mean square of a real part of x."""
    return prior.parts / (prior.p * prior.energy)


def _active_ridge(prior: Prior) -> float:
    """MMSE's, for users that are known to send."""
    return _mmse_ridge(prior._replace(p=1))


def _kbest_ridge(prior: Prior) -> float:
    """MMSE's. It shifts the costs by sigma^2 / p or so, which must not drown their digits."""
    return _mmse_ridge(prior._replace(p=max(prior.p, 1e-9)))


def _search_ridge(prior: Prior) -> float:
    """The largest ridge that needs no shift of the costs (see `tree`), but at least a small one.

    A shift weakens the pruning. With a fifth of the dense MMSE ridge, that costs tall matrices
    little, and square ones are searched about four times faster than with none.
    """
    return max(2 * prior.penalty / (prior.slots * prior.peak), _active_ridge(prior) / 5)


_LAMBDA: Arguments = {"scale": (Real(0, 1e6), 1.0), "lam": (Real(0, limits.LARGEST), None)}
_ITERATIONS = Whole(1, limits.ITERATIONS)
_BABAI: dict[str, Any] = {
    "detect": detect_sic,
    "centres": sic_centres,
    "has_formula": True,
    "aim": "boundaries",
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
        "ZF", detect=detect_linear, centres=linear_centres, aim="boundaries", needs_full_rank=True
    ),
    "mmse": Detector(
        "MMSE", detect=detect_linear, centres=linear_centres, aim="boundaries", ridge=_mmse_ridge
    ),
    "mmse-sic": Detector(
        "MMSE-SIC",
        detect=detect_sic,
        centres=sic_centres,
        aim="boundaries",
        ridge=_mmse_ridge,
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
        aim="differences",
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
        ridge=_mmse_ridge,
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
        aim="boundaries",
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
    """The row for a label such as `map(nodes=100)`. Any other name is a user's function."""
    return DETECTORS.get(label.partition("(")[0]) or Detector(label)


def for_any_rank() -> str:
    """The detectors that take overloaded and rank-deficient matrices, in words."""
    names = [name for name, row in DETECTORS.items() if not row.needs_full_rank]
    names = [name for name in names if not DETECTORS[name].is_reference]
    return f"{', '.join(names)} or a plug-in"
