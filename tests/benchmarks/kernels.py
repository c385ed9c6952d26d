"""The kernels on one core, beside NumPy, the peers and dgemm."""

from functools import partial

import numpy as np

from sweep.model.babai.detection import TOGETHER, babai_tiles, set_bars
from sweep.model.channels.real_types import draw_type1 as type1
from sweep.model.orderings.table import ORDERINGS, Factored, find_orders
from sweep.model.theory.rules import RULE
from sweep.numerics.compiling import kernel
from sweep.numerics.memory import zeros
from sweep.numerics.simd import LANES
from tests.benchmarks import baseline, peers
from tests.benchmarks.measure import dgemm_flops, seconds, table
from tests.model.cases import rule
from tests.reference import orderings

SIZES = 8, 20, 64, 256
M, P, SIGMA = 4, 0.3, 0.5
RULES = np.array([rule(M, P, SIGMA)], RULE)
LAM = RULES["penalty"][0] * SIGMA**2


@kernel
def detect_tiles(U, r, rules, clean, noise, x, cells, passes):
    """As in a sweep, a few tiles go through all the cells before the next few. None is skipped."""
    bars = zeros((len(r),))
    set_bars(r, len(r), rules[0], bars)
    for _ in range(passes):
        for t in range(0, len(x), TOGETHER):
            for _ in range(cells):
                babai_tiles(U, clean[t:], noise[t:], bars, rules[0], x[t : t + TOGETHER])


def detection_rates(n):
    """Ours with 16 cells and with one, and NumPy's at its best batch size, on the same trials."""
    rng, R = np.random.default_rng(0), orderings.qr(type1(0, np.arange(1), n)[0])[1]
    clean, noise = R @ rng.choice([0.0, 0, 1, -3], (n, 16384)), rng.standard_normal((n, 16384))
    batches = [(clean + SIGMA * noise)[:, :size].copy() for size in (1024, 4096, 16384)]
    theirs = max(b.shape[1] / seconds(partial(baseline.babai, R, b, M, LAM)) for b in batches)
    r, tiles = np.diag(R).copy(), zeros((3, 1024 // LANES, n, LANES))
    for stack, rows in zip(tiles, (clean, noise), strict=False):
        stack[:] = (rows[:, :1024] / r[:, None]).reshape(n, -1, LANES).swapaxes(0, 1)
    run = partial(detect_tiles, R / r[:, None], r, RULES, *tiles)
    ours = [16 * 1024 / seconds(partial(run, cells, 16 // cells)) for cells in (16, 1)]
    assert (tiles[2].swapaxes(0, 1).reshape(n, -1) == baseline.babai(R, batches[0], M, LAM)).all()
    return *ours, theirs


def peer_rates(n):
    rng = np.random.default_rng(0)
    A, observations = np.round(100 * rng.standard_normal((n, n))), rng.normal(0, 300, (20, n))
    whole = np.round(observations).astype(int).tolist()
    fpylll, commpy = peers.fpylll_detector(A), peers.commpy_detector(A, M)
    return [
        20 / seconds(lambda: [fpylll(y) for y in whole]),
        20 / seconds(lambda: [commpy(y) for y in observations]),
    ]


def detection_rows(flops):
    for n in SIZES:
        ours, alone, theirs = detection_rates(n)
        ratios = [f"{ours / rate:,.0f}x" for rate in peer_rates(n)]
        shares = [f"{100 * rate * n * (n + 1) / flops:.0f} %" for rate in (ours, alone)]
        yield n, ours / 1e6, theirs / 1e6, f"{ours / theirs:.1f}x", *ratios, *shares


def ordering_seconds(name, n):
    A = type1(0, np.arange(max(1, 100_000 // n**2 // (50 if name == "beam" else 1))), n)
    A = A[:1] if name == "optimal" else A
    options = {key: default for key, (_, default) in ORDERINGS[name].arguments.items()}
    return seconds(partial(find_orders, name, Factored.of(A), RULES, **options)) / len(A)


def ordering_rows():
    chance = partial(baseline.sp, M=M, p=P, sigma=SIGMA, lam=LAM)
    listings = {"lllp": orderings.lllp, "sqrd": orderings.sqrd, "lsp": orderings.vblast}
    listings |= {name: partial(getattr(orderings, name), sp=chance) for name in ("gsp", "msp")}
    A = type1(0, np.arange(20), 20)
    for name in (*listings, "beam", "optimal"):
        ours = {n: ordering_seconds(name, n) for n in SIZES if name != "optimal" or n <= 20}
        ratio = ""
        if listing := listings.get(name):
            theirs = seconds(lambda listing=listing: [listing(a) for a in A]) / len(A)
            ratio = f"{theirs / ours[20]:.0f}x"
        yield f"`{name}`", *(1e6 * ours[n] if n in ours else "" for n in SIZES), ratio


def main():
    flops = dgemm_flops()
    print(f"\ndgemm: {flops / 1e9:.1f} Gflop/s")
    header = "M detections/s", "NumPy's", "over NumPy", "over fpylll", "over CommPy", "of dgemm"
    table(("n", *header, "with one cell"), detection_rows(flops))
    table(("microseconds", *(f"n = {n}" for n in SIZES), "over NumPy, n = 20"), ordering_rows())
