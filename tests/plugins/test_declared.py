"""`sweep.detector`: batches, estimates, orders and references, in sweeps and on one matrix."""

from copy import deepcopy
from functools import partial
from itertools import pairwise

import numpy as np
import pytest
import xarray as xr

import sweep
from sweep.plugins.batches import channels_in_a_call, matrix_batches
from sweep.plugins.matrices import generator
from tests.support import assert_same_bits, plain, users, workflow, write_workflow

COUNTS = ["successes", "symbol_errors", "bit_errors", "active", "misses", "false_alarms"]


def least_squares(A, y):
    """For one channel or many, and for frames too."""
    filters = np.linalg.pinv(A).mT
    return y @ (filters[..., None, :, :] if y.ndim > A.ndim else filters)


def nearest(estimates, points):
    return points[np.abs(estimates[..., None] - points).argmin(axis=-1)]


def points_of(p, constellation=None, M=None):
    points = np.arange(1 - 2 * M, 2 * M, 2) if M else constellation
    return np.append(0, points) if p < 1 else points


def decided(A, y, p, constellation=None, M=None):
    return nearest(least_squares(A, y), points_of(p, constellation, M))


def cancelling(A, y, constellation=None, M=None):
    """ZF-SIC, from the last column back."""
    Q, R = np.linalg.qr(A)
    left, x = y @ Q.conj(), np.zeros((*y.shape[:-1], A.shape[-1]), A.dtype)
    for k in reversed(range(A.shape[-1])):
        x[..., k] = nearest(left[..., k] / R[..., k, k, None], points_of(1, constellation, M))
        left = left - x[..., k, None] * R[..., None, :, k]
    return x


def named(name, function, **options):
    declared = sweep.detector(function, **options)
    declared.__name__ = name
    return declared


def assert_same_counts(store, detectors):
    counts = plain(store, "per_matrix")
    names = [name if name in counts.data_vars else f"{name}_count" for name in COUNTS]
    first, *others = (counts[names].sel(detector=label, drop=True) for label in detectors)
    assert first.symbol_errors.sum() > 0
    for other in others:
        xr.testing.assert_equal(other, first)


@pytest.mark.parametrize(
    "keys",
    [
        users(rx=4, constellation=["bpsk", "8psk", "16qam"], p=[0.5, 1]),
        users(rx=4, slots=[1, 3], active=[2, 3], csi=["perfect", "error(db=-10)"]),
        workflow(matrix_type=["type1", "rayleigh"], p=[0.4, 1], strategy="none"),
    ],
    ids=["alphabets", "frames", "real"],
)
def test_every_form_of_one_detector_has_the_same_counts(run, tmp_path, keys):
    forms = [
        decided,
        named("stacked", decided, batched=True),
        named("in_threes", decided, batched=3),
        named("soft", least_squares, returns="estimates"),
        named("stacked_soft", least_squares, returns="estimates", batched=True),
    ]
    keys = keys | {"grid": keys["grid"] | {"detector": ["zf", *forms]}, "matrices": 37}
    run(keys | {"trials": 13}, tmp_path)
    assert_same_counts(tmp_path, [form.__name__ for form in forms])
    errors = plain(tmp_path, "per_matrix").symbol_errors
    dense = errors.sel({"active": 3} if "active" in errors.dims else {"p": 1})
    np.testing.assert_equal(dense.sel(detector="zf").values, dense.sel(detector="stacked").values)


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("keys", [users(rx=4), workflow(p=1)], ids=["complex", "real"])
def test_an_ordered_canceller_is_rb_under_every_strategy(run, tmp_path, keys, batched):
    detector = sweep.detector(cancelling, ordered=True, batched=batched)
    grid = keys["grid"] | {"strategy": ["none", "sqrd", "lsp", "gsp"], "detector": ["rb", detector]}
    root = run(keys | {"grid": grid, "matrices": 30, "trials": 25}, tmp_path)
    assert_same_counts(tmp_path, ["rb", "cancelling"])
    assert (root.ser.sel(strategy="lsp") != root.ser.sel(strategy="none")).any()


def test_on_a_wide_channel_the_order_is_that_of_mmse_sic(run):
    def columns_as_given(A, y, x):
        strengths = np.linalg.norm(A, axis=0)
        return x, {"last": strengths[-1] / strengths.sum()}

    detector = sweep.detector(columns_as_given, ordered=True, reference=True, outputs=["last"])
    cell = {"constellation": "qpsk", "sigma": 0.3}
    root = run(users(tx=5, rx=3, snr_db=None, matrices=4, detector=detector, **cell))
    expected = []
    for index in range(4):
        A = sweep.sample_matrix("rayleigh", tx=5, rx=3, seed=3, index=index)
        order = sweep.order(A, "lsp", detector="mmse-sic", **cell)
        assert (sweep.order(A, "lsp", detector=detector, **cell) == order).all()
        expected.append(np.linalg.norm(A[:, order[-1]]) / np.linalg.norm(A, axis=0).sum())
    assert root["last"].item() == pytest.approx(np.mean(expected), rel=1e-8)
    assert root.ser.item() == 0  # so x came in the same order as the columns


def test_the_mse_of_least_squares_is_the_closed_form(run):
    detector = sweep.detector(least_squares, batched=True, returns="estimates")
    grid = {"tx": 2, "rx": 12, "constellation": ["16qam", "8psk"], "p": [0.5, 1], "slots": [1, 2]}
    root = run(users(**grid, snr_db=[0, 200], detector=["zf", detector], matrices=4000, trials=5))
    exact = 2 * root.sigma**2 / (12 - 2) / root.p  # from the mean of an inverse Wishart matrix
    np.testing.assert_allclose(root.mse.sel(detector="least_squares") / exact, 1, rtol=0.03)
    assert root.mse.sel(detector="zf").isnull().all()


@sweep.detector(batched=True, returns="estimates", outputs=["luck", "channels"])
def restless(A, y, rng):
    """It draws random numbers, and looks across both axes of its batch."""
    x = least_squares(A, y - 0.1 * y.mean(axis=(0, 1)))
    luck = rng.normal(size=y.shape[:2]) * 10 ** rng.uniform(-3, 3, y.shape[:2])
    return x + 0.1 * rng.normal(size=x.shape), {"luck": luck, "channels": len(A)}


@pytest.mark.parametrize("per_matrix", [True, False])
@pytest.mark.parametrize(("matrices", "trials"), [(90, 3), (11, 130), (2, 3500)])
def test_bits_depend_on_neither_tasks_nor_interruptions_nor_growth(
    run, tmp_path, shrink, interrupt, matrices, trials, per_matrix
):
    keys = users(detector=restless, matrices=matrices, trials=trials, per_matrix=per_matrix)
    run(keys, tmp_path / "whole")
    shrink(chunks=True, task_seconds=1e-9, saves=True)
    smaller = keys | {"matrices": matrices // 2, "trials": trials // 2}
    run(smaller | {"grid": keys["grid"] | {"snr_db": 8}}, tmp_path / "grown")
    with interrupt(1):
        run(keys, tmp_path / "grown")
    run(keys, tmp_path / "grown")
    assert_same_bits(tmp_path / "grown", tmp_path / "whole")


def test_a_batch_ends_with_a_file_and_holds_no_more_than_was_declared(run, tmp_path, shrink):
    np.save(tmp_path / "H.npy", np.random.default_rng(0).normal(size=(21, 4, 3)))
    detector = sweep.detector(
        restless, batched=5, returns="estimates", outputs=["luck", "channels"]
    )
    keys = users(matrix_type=f'file("{tmp_path}/H.npy", axis=0)', detector=detector, trials=1)
    shrink(task_seconds=1e-9)
    run(keys | {"matrices": 18}, tmp_path / "a")
    run(keys | {"matrices": 21}, tmp_path / "a")
    sizes = plain(tmp_path / "a", "per_matrix").channels.sel(snr_db=0).values.ravel()
    assert sizes.tolist() == [1] * 8 + [2] * 8 + [4] * 4 + [1]


@pytest.mark.parametrize("seed", range(10))
def test_batches_tile_the_matrices_and_nest(seed):
    rng = np.random.default_rng(seed)
    rows, columns, most = rng.integers(1, 300, 3).tolist()
    coarse, fine = (channels_in_a_call(most, rows, columns, trials, 1) for trials in (1, 50))
    assert fine <= coarse <= most
    matrices = range(rng.integers(1, 5000))
    batches = list(matrix_batches(matrices, coarse))
    assert all(first.stop == second.start for first, second in pairwise(batches))
    assert len(matrices) <= batches[-1].stop <= 1.25 * len(matrices)
    assert {batch.start for batch in batches} <= {b.start for b in matrix_batches(matrices, fine)}


def test_a_sweep_asks_each_question_once(run, tasks, shrink, tmp_path):
    """Tasks end where batches do, and the noise levels of a detector share their channels."""
    log = tmp_path / "calls"

    def counting(A, y):
        with log.open("a") as file:
            file.write(f"{len(A)}\n")
        return least_squares(A, y)

    detector = sweep.detector(counting, batched=True, returns="estimates")
    shrink(task_seconds=2)
    run(users(detector=detector, matrices=6144, trials=1))
    surplus = sum(map(int, log.read_text().split())) - 2 * 6144
    assert 0 < surplus < 50  # the first matrix is asked twice, and a temporary store has no probes
    assert {len(task.job.cells) for task in tasks if task.job.trials} == {2}


def broken(A, y, sigma, fault):
    x, steps = least_squares(A, y), np.ones(y.shape[:2])
    if sigma > 0.6:
        return x, {"steps": steps}
    return {
        "shape": (x[0], {"steps": steps}),
        "nan": (x * np.nan, {"steps": steps}),
        "bare": x,
        "missing": (x, {"Steps": steps}),
        "long": (x, {"steps": np.ones((*y.shape[:2], 3))}),
        "text": (x, {"steps": "many"}),
        "infinite": (x, {"steps": steps * np.inf}),
    }[fault]


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("shape", r"shape \(1, 3\) on matrix 0 .* shape \(channels, trials, tx\) = \(1, 1, 3\)"),
        ("nan", r"the entry nan.* on matrix 0 of rayleigh \(tx=3, 4 points, sigma=0.5\).* finite"),
        ("bare", r'no dict of its outputs .* `return x, \{"steps": ...\}`'),
        ("missing", r"no output steps .* has the keys \['Steps'\]"),
        ("long", r"shape \(1, 1, 3\) for the output steps .* \(channels, trials\) = \(1, 1\)"),
        ("text", "'many' for the output steps"),
        ("infinite", "inf for the output steps .* finite"),
        ("other", r"raised KeyError: 'other' \(in broken, line \d+\)"),
    ],
)
def test_a_wrong_answer_is_named_and_the_other_cells_finish(run, tmp_path, fault, message):
    declared = sweep.detector(broken, batched=True, returns="estimates", outputs="steps")
    keys = users(snr_db=None, sigma=[0.5, 1, 2], detector=["zf", partial(declared, fault=fault)])
    with pytest.raises(sweep.SweepError, match=message):
        run(keys, tmp_path)
    root = plain(tmp_path).squeeze()
    assert root.detector.values.tolist() == ["zf", f"broken(fault={fault})"]
    assert root.matrices_done.values.tolist() == [[12, 0], [12, 12], [12, 12]]


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (least_squares, {}, 'unless it has returns="estimates"'),
        (restless.function, {"batched": True}, r"declares no outputs: .*\['luck', 'channels'\]"),
        (lambda A, y, x: x, {}, "if, and only if, it has reference=True"),
        (lambda A, y, x: x, {"reference": True}, "cannot detect a given y"),
        (least_squares, {"reference": True}, "if, and only if, it has reference=True"),
    ],
)
def test_a_declaration_that_does_not_fit_says_what_to_write(function, options, message):
    detector = named("mine", function, **options)
    with pytest.raises(sweep.InputError, match=message):
        sweep.detect(np.eye(2), [0.3, 0.4], constellation="qpsk", sigma=1, detector=detector)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"batched": 0}, "batched must be from 1"),
        ({"batched": 2.5}, "whole number"),
        ({"returns": "estimate"}, "did you mean 'estimates'"),
        ({"outputs": ["../steps"]}, "cannot name a variable"),
        ({"outputs": [3]}, "cannot name a variable"),
        ({"outputs": ["steps", "Steps"]}, "a name twice"),
        ({"outputs": ["mse"]}, 'write returns="estimates"'),
        ({"outputs": [f"a{i}" for i in range(17)]}, "limit of 16"),
        ({"ordered": "no"}, "True or False"),
        ({"title": 3}, "must be text"),
    ],
)
def test_bad_options_are_refused_at_once(options, message):
    with pytest.raises(sweep.InputError, match=message):
        sweep.detector(**options)


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("prior", [{"constellation": "16qam"}, {"M": 2, "p": 1}], ids=str)
def test_on_one_matrix_it_answers_as_the_built_in_ones(prior, batched):
    rng = np.random.default_rng(0)
    A, y = (rng.normal(size=(*shape, 2)).view(complex)[..., 0] for shape in ((5, 4), (50, 5)))
    ask = partial(sweep.detect, A, y, sigma=0.5, strategy="lsp", **prior)
    soft = sweep.detector(least_squares, returns="estimates", batched=batched)
    np.testing.assert_allclose(ask(detector=soft), ask(detector="zf"))
    ordered = sweep.detector(cancelling, ordered=True, batched=batched)
    np.testing.assert_allclose(ask(detector=ordered), ask(detector="rb"))


def test_options_count_as_part_of_the_function_but_a_title_does_not(run, tmp_path):
    run(users(detector=decided), tmp_path)
    run(users(detector=sweep.detector(decided, title="Mine"), matrices=13), tmp_path)
    with pytest.raises(sweep.InputError, match="decided has changed"):
        run(users(detector=sweep.detector(decided, batched=True)), tmp_path)


def test_the_decorator_works_in_a_module_that_a_label_names(cli, tmp_path):
    (tmp_path / "ideas.py").write_text(
        "import numpy as np, sweep\n"
        "@sweep.detector(batched=True, returns='estimates')\n"
        "def inner(A, y):\n"
        "    return y @ np.linalg.pinv(A).mT\n"
        "@sweep.detector(batched=True, returns='estimates')\n"
        "def mine(A, y, gain=1):\n"
        "    return gain * inner(A, y)\n"
    )
    (tmp_path / "A.csv").write_text("2,1\n0,1\n")
    (tmp_path / "y.csv").write_text("2.9,3.1\n")
    options = "--M", 2, "--p", 0.5, "--sigma", 0.1, "--detector", "ideas:mine(gain=-1)"
    assert cli("detect", "A.csv", "y.csv", *options).out.strip() == "0,-3"


def test_a_function_may_return_the_same_array_again_and_again(run):
    def by_norm(A):
        return np.argsort(np.linalg.norm(A, axis=0))

    def thrifty_order(A, room=np.zeros(6, int)):  # noqa: B008
        room[:] = by_norm(A)
        return room

    def thrifty(A, y, p, M, room={}):  # noqa: B006
        answer = room.setdefault(y.shape, np.zeros(y.shape))
        answer[:] = decided(A, y, p, M=M)
        return answer

    root = run(workflow(strategy=[by_norm, thrifty_order], detector=["rb", decided, thrifty]))
    np.testing.assert_equal(*root.sp_theory.sel(detector="rb").transpose("strategy", ...).values)
    np.testing.assert_equal(
        root.ser.sel(detector="decided").values, root.ser.sel(detector="thrifty").values
    )


def test_a_dry_run_times_whole_batches(cli, tmp_path):
    (tmp_path / "ideas.py").write_text(
        "import sweep\n"
        "@sweep.detector(batched=True)\n"
        "def mine(A, y):\n"
        "    print(len(A))\n"
        "    return 0 * y\n"
    )
    keys = users(detector="ideas:mine", matrices=20_000, trials=1)
    lines = cli("run", write_workflow(tmp_path / "w.toml", keys), "--dry-run").out.splitlines()
    assert {line for line in lines if line.isdigit()} == {"1024"}


def test_a_functions_generator_is_numpys_own_for_its_seed():
    for _ in range(2):  # the second time, the seed's state is remembered
        ours, numpys = generator(2**63, 7, 2**33), np.random.default_rng([2**63, 7, 2**33])
        for derive in (deepcopy, lambda rng: rng.spawn(2)[1], lambda rng: rng.spawn(1)[0]):
            assert derive(ours).random(3).tolist() == derive(numpys).random(3).tolist()
