"""Decide whether some workflows can share a store, so that unlike results are never mixed.

A request is a workflow as a store remembers it. A claim is a request with the name of its owner,
a store or "the workflow", for messages. An ensemble is the matrices of one type and size. A
plug-in is a function of the user's. A request has a digest of each plug-in and file that it uses,
under a label such as "detector module:function". The files that plug-ins read have digests too.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from sweep.errors import InputError
from sweep.plugins.declaring import Declaration
from sweep.plugins.opened_files import file_digest
from sweep.store.legacy.digests import depends_on_python_version, with_current_digests
from sweep.store.probes import Probe
from sweep.store.reader import BEHIND, PROBES, Stored
from sweep.workflow.axes import rows_name
from sweep.workflow.preparation import BUILT_IN
from sweep.workflow.request import Ensemble, Identity, Request

# The attributes in which all requests of a store must agree, each with the reason and the remedy
_COMMON_SETTINGS = {
    "model": "a store keeps to one model, with M or with constellation. Use another store",
    "seed": "a store holds the samples of one seed. Use that seed, or another store",
    "sampling": "the two draw different matrices. Use that sampling, or another store",
    "noise": "a store has one noise axis, and the other two keys are coordinates. Use that key, or "
    "another store",
}

# Two gains of one ensemble count as equal within this share, as a plug-in may round differently.
_GAIN_ROUNDING = 1e-5


class Claim(NamedTuple):
    """A request, and whose it is."""

    owner: str  # a store's path, or "the workflow"
    request: Request


class Input(NamedTuple):
    """A file that a plug-in read while results were computed."""

    plugin: str  # its label, such as "detector module:function"
    path: str  # of the file
    digest: str  # of the file's content


def claims_of(store: Stored) -> list[Claim]:
    """Return a store's requests, less what they say of plug-ins that have no result yet.

    The user may still mend such a plug-in, which changes its digest.
    """
    unused = _plugins_without_results(store)
    return [Claim(str(store.path), request.without_plugins(unused)) for request in store.requests]


def probes_of(store: Stored) -> list[tuple[str, Probe]]:
    """Return a store's probes, which are plug-ins' answers to fixed questions, as (path, probe).

    A plug-in that has no result yet may still be changed. So its probes are left out, and if it is
    a matrix type, so are other plug-ins' probes on its matrices.
    """
    probes = [
        Probe(plugin, tuple(ensemble), cell, answers)
        for plugin, ensemble, cell, answers in store.read_list(PROBES)
    ]
    unused = _plugins_without_results(store) if probes else set()
    return [
        (str(store.path), probe)
        for probe in probes
        if unused.isdisjoint([probe.plugin, probe.matrix_type])
    ]


def reconcile(claims: Sequence[Claim]) -> list[Request]:
    """Return the requests that a store of all these claims keeps, or raise InputError.

    A request is dropped if another one covers it, by asking for at least as much. The ones that are
    returned all say the same of each ensemble and plug-in.
    """
    _check_settings(claims)
    owner_by_axis = {dim: owner for owner, request in claims for dim in request.grid}
    if "p" in owner_by_axis and "active" in owner_by_axis:
        raise InputError(
            f"{owner_by_axis['p']} has p, but {owner_by_axis['active']} has active: a store has "
            "only one of the two. Use another store"
        )
    updated = with_current_digests([claim.request for claim in claims])
    claims = [Claim(old.owner, new) for old, new in zip(claims, updated, strict=True)]
    _check_digests(claims)
    ensembles = _fullest_ensembles(claims)
    if rows_axis := rows_name(owner_by_axis):
        _check_rows_are_known(ensembles.values(), updated, rows_axis)

    declarations = _latest_declarations(updated)

    kept: list[Request] = []
    for request in updated:
        new = _with_declarations(_with_ensembles(request, ensembles), declarations)
        if not any(old.covers(new) for old in kept):
            kept = [old for old in kept if not new.covers(old)]
            kept.append(new)
    return kept


def join_inputs(inputs: Iterable[Iterable[str]]) -> list[Input]:
    """Return each (plug-in, path, digest) once, sorted. Raise InputError if a file has changed."""
    digests: dict[tuple[str, str], str] = {}
    for plugin, path, digest in inputs:
        if digests.setdefault((plugin, path), digest) != digest:
            raise InputError(
                f"the {plugin} has changed: the file {path}, which it reads, is not the one that "
                "its stored results were computed with. Results are never mixed: restore the file, "
                "rename the function, or use another store"
            )
    return [Input(plugin, path, digest) for (plugin, path), digest in sorted(digests.items())]


def check_unchanged(inputs: Iterable[Input]) -> None:
    """Raise InputError if a file that a plug-in read now has another digest.

    A file that cannot be read here is skipped. If only workers have it, they report its digest.
    """
    for recorded in inputs:
        with suppress(OSError):
            current = recorded._replace(digest=file_digest(recorded.path))
            join_inputs([recorded, current])


def _is_file(label: str) -> bool:
    """Return whether the label of a digest is that of a file, and not of a plug-in."""
    return " file(" in label


def _plugins_without_results(store: Stored) -> set[str]:
    """Return the labels of the plug-ins for which a store is sure to have computed no matrix."""
    labels = {label for request in store.requests for label in request.fingerprints}
    plugins = [label for label in labels if not _is_file(label)]
    if not plugins:
        return set()
    matrices_done = store.summary("matrices_done")
    if store.damage or store.read_list(BEHIND):  # the summary may then lack some results
        return set()
    layout = store.layout
    unused = set()
    for label in plugins:
        dim, _, value = label.partition(" ")
        done = matrices_done.take(layout.axes[dim].index(value), axis=layout.dims.index(dim))
        if not done.any():
            unused.add(label)
    return unused


def _check_settings(claims: Sequence[Claim]) -> None:
    """Raise InputError unless all claims have one model, seed, sampling and noise key."""
    first, *others = claims
    for key, why in _COMMON_SETTINGS.items():
        expected = getattr(first.request, key)
        for owner, request in others:
            value = getattr(request, key)
            if value != expected:
                name = "" if key == "noise" else f"{key} "
                raise InputError(
                    f"{first.owner} has {name}{expected}, but {owner} has {name}{value}: {why}"
                )


def _check_digests(claims: Sequence[Claim]) -> None:
    """Raise InputError if two claims have different digests of one file or plug-in."""
    first_seen: dict[str, tuple[str, str]] = {}  # the owner and the digest, by label
    for owner, request in claims:
        for label, digest in request.fingerprints.items():
            earlier_owner, earlier_digest = first_seen.setdefault(label, (owner, digest))
            if digest != earlier_digest:
                users = [other for _, other in claims if label in other.fingerprints]
                is_built_in = BUILT_IN in (earlier_digest, digest)
                raise InputError(_explain_mismatch(label, earlier_owner, owner, users, is_built_in))


def _explain_mismatch(
    label: str, earlier: str, owner: str, users: Sequence[Request], is_built_in: bool
) -> str:
    """Say why two owners' digests of a file or plug-in differ, and what to do.

    `users` are all requests with that label. `is_built_in` is true if one owner means by the label
    something of the package's own.
    """
    digests = {request.fingerprints[label] for request in users}
    for request in users:
        for digest, reason in request.outdated_fingerprints.get(label, {}).items():
            if digest in digests:
                return (
                    f"the {label} gives other results in {owner} than in {earlier}: {reason}. "
                    "Results are never mixed: rename it, or use another store"
                )
    doubts = [request.doubts[label] for request in users if label in request.doubts]
    if doubts:
        return (
            f"cannot tell whether the {label} in {owner} is that in {earlier}: {doubts[0]}. "
            "Results are never mixed: use another store"
        )
    if is_built_in:
        return (
            f"the {label} is built in for one of {earlier} and {owner}, and a function of "
            "your own for the other. Results are never mixed: use another store"
        )
    if label.startswith("constellation "):
        return (
            f"the {label} has other points or bit words in {owner} than in {earlier}. "
            "Either the file has changed, or it is now read differently: earlier versions "
            "of babai-sweep ignored bit words, took any two columns for Re and Im, and "
            "could skip the first point. Results are never mixed. If you changed the file, "
            "restore it. If not, the earlier results are of a misread constellation: use "
            "another store"
        )
    if _is_file(label):
        what = "data"
    elif any(depends_on_python_version(label, request) for request in users):
        what = "code, data or Python version"
    else:
        what = "code or data"
    return (
        f"the {label} has changed: its {what} in {owner} is not that in {earlier}. "
        "Results are never mixed: restore it, rename it, or use another store"
    )


def _fullest_ensembles(claims: Sequence[Claim]) -> dict[Identity, Ensemble]:
    """Return each ensemble with its number of rows and its gain, if any claim knows them.

    The gain is the mean of |A|_F^2 / rows, which turns an SNR or Eb/N0 into sigma. The first known
    gain is kept. Raise InputError if a later claim has another, unless it gives the noise as sigma.
    """
    fullest: dict[Identity, Ensemble] = {}
    for owner, request in claims:
        for new in request.ensembles:
            old = fullest.get(new.identity, new)
            gain = old.gain or new.gain
            gains_differ = (
                old.gain
                and new.gain
                and not math.isclose(old.gain, new.gain, rel_tol=_GAIN_ROUNDING)
            )
            if gains_differ and request.noise != "sigma":
                raise InputError(
                    f"{owner} puts the power of {new.matrix_type} at {new.gain:.6g}, and the store "
                    f"at {gain:.6g}, so one {request.noise} means two sigmas: use another store"
                )
            fuller = new if new.rows else old
            fullest[new.identity] = fuller.model_copy(update={"gain": gain})
    return fullest


def _check_rows_are_known(
    ensembles: Iterable[Ensemble], requests: Sequence[Request], rows_axis: str
) -> None:
    """Raise InputError if the number of rows of a plug-in's or a file's matrices is not known.

    They then have no place on `rows_axis`, the store's axis for the number of rows.
    """
    for ensemble in ensembles:
        label = f"matrix_type {ensemble.matrix_type}"
        if not ensemble.rows and any(label in request.fingerprints for request in requests):
            raise InputError(
                f"the store does not say how many rows {ensemble.matrix_type} has, so it cannot "
                f"gain the axis {rows_axis}: first run that matrix type's own workflow into it"
            )


def _latest_declarations(requests: Sequence[Request]) -> dict[str, Declaration]:
    """Return what `sweep.detector` last said of each of the user's detectors, by label.

    A detector without a digest has no result yet, so its declaration gives way to any request that
    means something else by its label. Declarations with equal digests differ at most in the title.
    """
    tentative: dict[str, Declaration] = {}
    binding: dict[str, Declaration] = {}
    undeclared = set()
    for request in requests:
        for label in request.grid["detector"]:
            if label not in request.declarations:
                undeclared.add(label)
            elif f"detector {label}" in request.fingerprints:
                binding[label] = request.declarations[label]
            else:
                tentative[label] = request.declarations[label]
    return {label: tentative[label] for label in tentative.keys() - undeclared} | binding


def _with_declarations(request: Request, latest: Mapping[str, Declaration]) -> Request:
    declarations = {label: latest[label] for label in request.grid["detector"] if label in latest}
    return request.model_copy(update={"declarations": declarations})


def _with_ensembles(request: Request, fullest: Mapping[Identity, Ensemble]) -> Request:
    """Return a request with its ensembles taken from `fullest`, but for their sample sizes."""
    ensembles = tuple(
        fullest[ensemble.identity].model_copy(update={"matrices": ensemble.matrices})
        for ensemble in request.ensembles
    )
    return request.model_copy(update={"ensembles": ensembles})
