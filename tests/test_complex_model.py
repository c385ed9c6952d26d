"""The complex model as users meet it: workflows, closed forms, and the functions on one matrix."""

import json

import numpy as np
import pytest
from scipy import integrate, stats

import sweep
from sweep.model.signal.alphabets import constellation
from tests.reference import closed_forms, polygons
from tests.reference import users as literal
from tests.support import plain, users, workflow

RNG = np.random.default_rng(7)
H = RNG.normal(size=(6, 5, 2)) @ [1, 1j] / 2


def assert_within_noise(root, name, exact):
    error = (root[f"{name}_high"] - root[f"{name}_low"]) / (2 * 1.96)
    assert (abs(root[name] - exact) < 4 * error).all()
    assert (error < 0.1 * exact).all()


@pytest.fixture
def kite(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "kite.csv").write_text("re,im\n1,0\n0,2\n-1,-1\n0.5,-3\n2,2\n")
    return "file(kite.csv)"


def test_the_formula_against_simulation(run, kite):
    np.save("H.npy", H)
    grid = {"matrix_type": "file(H.npy)", "tx": None, "p": [0.2, 0.95, 1], "snr_db": 9}
    grid |= {"constellation": ["bpsk", "qpsk", "8psk", "16qam", kite], "detector": ["rb", "bb"]}
    root = run(users(**grid, trials=20_000, strategy="gsp"))
    successes = np.rint(root.sp_empirical.values * 20_000)
    below = stats.binom.cdf(successes, 20_000, root.sp_theory.values)
    above = stats.binom.sf(successes - 1, 20_000, root.sp_theory.values)
    assert min(below.min(), above.min()) > 1e-4
    assert root.ber.isnull().all(set(root.dims) - {"constellation"}).values.tolist() == [0] * 4 + [
        1
    ]


def test_8psk_in_white_noise(run):
    def craig(snr):
        ratio = snr * np.sin(np.pi / 8) ** 2
        return integrate.quad(lambda t: np.exp(-ratio / np.sin(t) ** 2), 0, 7 * np.pi / 8, epsabs=0)

    grid = {"matrix_type": "awgn", "tx": 1, "constellation": "8psk", "snr_db": [8, 14, 26]}
    root = run(users(**grid, detector="rb", matrices=1, trials=30_000)).squeeze()
    exact = np.array([craig(10 ** (db / 10))[0] / np.pi for db in grid["snr_db"]])
    np.testing.assert_allclose(root.error_theory, exact, rtol=1e-8)
    assert_within_noise(root.isel(snr_db=[0, 1]), "ser", exact[:2])


def test_bpsk_and_qpsk_on_rayleigh(run):
    grid = {"tx": 1, "rx": [1, 2, 4], "constellation": ["bpsk", "qpsk"], "snr_db": None}
    root = run(users(**grid, ebn0_db=3, detector="zf", matrices=20_000, trials=4)).squeeze()
    exact = [[closed_forms.qpsk_rayleigh_ber(rx, 2 * 10**0.3 / rx)] * 2 for rx in (1, 2, 4)]
    assert_within_noise(root, "ber", np.array(exact))


def test_dense_qam_has_the_bit_errors_of_the_real_workflow(run, tmp_path):
    both = {"matrix_type": "rayleigh", "snr_db": 8, "detector": ["zf", "mmse", "map"]}
    run(users(**both, rx=4, constellation="16qam", trials=40), tmp_path / "a")
    run(workflow(**both, rows=8, p=1, sigma=None, strategy="lsp"), tmp_path / "b")
    whole, parts = (plain(tmp_path / x, "per_matrix").bit_errors.squeeze().values for x in "ab")
    assert whole.any()
    np.testing.assert_array_equal(whole, parts)


@pytest.mark.parametrize("detector", ["map", "kbest(k=9999)"])
@pytest.mark.parametrize(
    ("name", "p", "slots", "rx"),
    [("16qam", 1, 1, 3), ("8psk", 0.4, 1, 2), ("qpsk", 0.3, 2, 2), ("bpsk", 0.9, 3, 4)],
)
def test_a_full_search_is_brute_force(detector, name, p, slots, rx):
    A, points = H[:rx, :3], constellation(name).points
    y = RNG.normal(size=(6, slots, rx, 2)) @ [1, 1j] / 2
    found = sweep.detect(A, y, constellation=name, p=p, sigma=0.3, detector=detector)
    np.testing.assert_allclose(found, [literal.best(A, frame, points, p, 0.3) for frame in y])


@pytest.mark.parametrize(("name", "p"), [("16qam", 1), ("8psk", 0.4)])
def test_a_narrow_kbest_keeps_whole_users(name, p):
    y, points = RNG.normal(size=(30, 6, 2)) @ [1, 1j], constellation(name).points
    found = sweep.detect(H, y, constellation=name, p=p, sigma=0.4, detector="kbest(k=3)")
    np.testing.assert_allclose(found, [literal.kbest(H, one, points, p, 0.4, 3) for one in y])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("name", "p"), [("8psk", 0.3), ("16qam", 1)])
def test_orderings_place_whole_users(seed, name, p):
    A = np.random.default_rng(seed).normal(size=(5, 5, 2)) @ [1, 1j]
    cell = {"constellation": name, "p": p, "sigma": 0.6}

    def log_sp(B):
        return np.log(sweep.success_probability(B, **cell))

    for strategy, expected in literal.orders(A, log_sp).items():
        assert sweep.order(A, strategy, **cell).tolist() == expected, strategy
    best = max(log_sp(A[:, order]) for order in literal.every_order(5))
    for strategy in ("beam", "optimal"):
        assert log_sp(A[:, sweep.order(A, strategy, **cell)]) == pytest.approx(best, rel=1e-9)


def test_the_sp_of_one_matrix_keeps_its_digits():
    r = abs(np.diag(np.linalg.qr(H, "r")))
    loss = -sum(polygons.log_rho(one, constellation("8psk").points, 0.3, 0.01) for one in r)
    found = sweep.error_probability(H, constellation="8-PSK", p=0.3, sigma=0.01)
    assert 0 < found == pytest.approx(loss, rel=1e-8)
    assert found < 1e-30


def test_a_real_matrix_acts_on_complex_symbols(run, tmp_path):
    run(users(matrix_type="cdma", rx=5, detector="rb", strategy="none"), tmp_path)
    A = sweep.sample_matrix("cdma", tx=3, rx=5, seed=3, index=7)
    np.testing.assert_array_equal(A, sweep.sample_matrix("cdma(m=5)", 3, seed=3, index=7))
    stored = plain(tmp_path, "per_matrix").isel(matrix=7, snr_db=0)
    sp = sweep.success_probability(A.real, constellation="qpsk", sigma=stored.sigma.item())
    assert np.log(sp) == pytest.approx(stored.log_sp.item())


def test_matrix_plug_ins_work_in_either_vocabulary(run):
    def real(n, rng):
        return rng.normal(size=(n + 1, n))

    def halved(n, rng):
        return rng.normal(size=(4, n // 2, 2)) @ [1, 1j]

    def sized(tx, rx, rng):
        return rng.normal(size=(rx, tx, 2)) @ [1, 1j]

    root = run(users(matrix_type=[real, halved, sized], rx=[4, 5], sigma=0.3, snr_db=None))
    done = root.matrices_done.max(["sigma", "detector"]).squeeze()
    assert done.values.tolist() == [[12, 0], [12, 0], [12, 12]]


def test_analyze_and_detect(cli, kite):
    np.save("H.npy", H)
    flags = "--constellation", kite, "--p", 0.5, "--sigma", 0.2
    report = json.loads(cli("analyze", "H.npy", *flags, "--detector", "rb,ep", "--json").out)
    with pytest.warns(RuntimeWarning, match="take the mean for 0"):
        sp = sweep.success_probability(H, constellation=kite, p=0.5, sigma=0.2)
    assert report["results"][0]["sp"] == pytest.approx(sp)
    assert sorted(report["matrices"][0]["best_order"]) == list(range(5))
    x = np.array(constellation("8psk").points)[RNG.integers(8, size=(4, 5))]
    np.save("y.npy", x @ H.T)
    cli("detect", "H.npy", "y.npy", "--constellation", "8psk", "--snr-db", 60, "-o", "x.csv")
    np.testing.assert_array_equal(np.loadtxt("x.csv", complex, delimiter=","), x)


def test_stopping_and_tables(cli, run):
    keys = {"matrices": 3000, "trials": 4, "stop": {"relative_se": 0.05, "measure": "missed"}}
    root = run(users(**keys, active=[1, 2], slots=2, detector="mmse", snr_db=[-6, -3]), "a")
    assert (root.stop_reason == "relative_se").any()
    assert root.missed.notnull().all()
    assert "active" in cli("show", "a", "--var", "missed").out


@pytest.mark.parametrize("name", ["16-QAM", "16QAM", "qam16", "16 qam"])
def test_spellings(name):
    grid = sweep.Workflow(**users(constellation=[name, "4qam", "QPSK"])).grid
    assert [label.text for label in grid.constellation] == ["16qam", "qpsk"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (users(M=2), "has M and constellation"),
        (workflow(tx=4), 'in place of M write a constellation .*"16qam" for M = 2'),
        (users(n=4), "in place of n write tx"),
        (users(m=4), "in place of m write rx"),
        (users(rows=4), "in place of rows write rx"),
        (users(matrix_type="rayleigh(m=8)"), "leave m= out, and write them as rx"),
        (users(tx=None), "the key tx is missing"),
        (users(p=0.5, active=1), "has p and active"),
        (users(active=4), "more users are active than there are"),
        (users(detector="ob"), "use rb or bb"),
        (users(detector="map", slots=7), r"4\^7 frames.* one of rb, bb, zf, mmse"),
        (users(detector="lll-sic", constellation="8psk"), "needs a lattice"),
        (users(detector="rb", slots=2, trials=0), "no analytic SP with frames"),
        (users(matrix_type="type2", rx=5), "rx = 3, which it cannot change"),
        (users(strategy="lll"), "only permutes.* lll-sic"),
        (users(constellation="32qam"), "not built in"),
        (users(constellation="8192psk"), "2 to 4,096"),
        (users(tx=513), "tx must be from 1 to 512"),
        (users(rx=4097), "rx must be from 1 to 4,096"),
        (users(slots=1001), "slots must be from 1 to 1,000"),
        (users(slots=1000, rx=300), "past the limit of 262,144"),
        (users(detector="ep(iterations=10001)"), "from 1 to 10,000"),
        (users(csi="pilots"), "needs the argument length"),
    ],
)
def test_bad_workflows(run, keys, message):
    with pytest.raises(sweep.InputError, match=message):
        run(keys)


@pytest.mark.parametrize(
    ("text", "cause"), [("1\n1j\n1\n", "same"), ("1\n0\n", "is 0"), ("1\nnan\n", "(?i)nan")]
)
def test_bad_constellation_files(run, tmp_path, text, cause):
    (tmp_path / "points.csv").write_text(text)
    with pytest.raises(sweep.InputError, match=cause):
        run(users(constellation=f"file({tmp_path}/points.csv)"))


def test_a_changed_constellation_file_is_refused(run, kite, tmp_path):
    run(users(constellation=kite), "a")
    (tmp_path / "kite.csv").write_text("1\n-1\n")
    with pytest.raises(sweep.InputError, match="has changed"):
        run(users(constellation=kite), "a")


def test_notices(run, caplog):
    run(workflow(matrix_type="rayleigh", strategy="lsp"))
    assert caplog.text.count("active independently") == 1
    root = run(users(detector=["lll-sic", "mmse"], constellation=["qpsk", "8psk"], p=[0.5, 1]))
    assert caplog.text.count("needs a lattice") == 1
    assert root.ser.sel(detector="lll-sic").count() == root.sizes["snr_db"]
