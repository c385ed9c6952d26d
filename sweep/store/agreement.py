"""Which requests can share a store, and the one list of requests that they make together.

The files that plug-ins read while a store's results were computed, and their digests.
"""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple, TypeAlias

from sweep.errors import InputError
from sweep.plugins.opened_files import file_digest
from sweep.store.legacy.digests import depends_on_python_version, with_current_digests
from sweep.store.reader import Stored
from sweep.workflow.axes import rows_name
from sweep.workflow.preparation import BUILT_IN
from sweep.workflow.request import Ensemble, Identity, Request

Claim: TypeAlias = tuple[str, Request]  # whose request it is, for messages

_ONE_VALUE = {
    "model": "a store keeps to one model, with M or with constellation. Use another store",
    "seed": "a store holds the samples of one seed. Use that seed, or another store",
    "sampling": "the two draw different matrices. Use that sampling, or another store",
    "noise": "a store has one noise axis, and the other two keys are coordinates. Use that key, or "
    "another store",
}


def claims_of(store: Stored) -> list[Claim]:
    """A store's requests, less what they say of plug-ins without a result: those may be mended."""
    layout, marks = store.layout, {k for request in store.requests for k in request.fingerprints}
    free = set()
    if marks := {mark for mark in marks if " file(" not in mark}:
        done = store.summary("matrices_done")
        for mark in marks if not store.damage else ():
            dim, _, label = mark.partition(" ")
            if not done.take(layout.axes[dim].index(label), layout.dims.index(dim)).any():
                free.add(mark)
    return [(str(store.path), request.without(free)) for request in store.requests]


def reconcile(claims: Sequence[Claim]) -> list[Request]:
    """The requests that no other one covers, all saying the same of each ensemble and plug-in."""
    for key, why in _ONE_VALUE.items():
        (first, ours), *others = ((owner, getattr(one, key)) for owner, one in claims)
        for owner, theirs in (claim for claim in others if claim[1] != ours):
            name = "" if key == "noise" else f"{key} "
            raise InputError(f"{first} has {name}{ours}, but {owner} has {name}{theirs}: {why}")
    givers = {dim: owner for owner, one in claims for dim in one.grid}
    if "p" in givers and "active" in givers:
        raise InputError(
            f"{givers['p']} has p, but {givers['active']} has active: a store has only one of the "
            "two. Use another store"
        )
    owners = [owner for owner, _ in claims]
    claims = list(zip(owners, with_current_digests([one for _, one in claims]), strict=True))
    _check_digests(claims)
    facts = _facts(claims)
    rows = rows_name(givers)
    for one in (one for one in facts.values() if rows and not one.rows):
        if any(f"matrix_type {one.matrix_type}" in request.fingerprints for _, request in claims):
            raise InputError(
                f"the store does not say how many rows {one.matrix_type} has, so it cannot gain "
                f"the axis {rows}: first run that matrix type's own workflow into it"
            )
    requests: list[Request] = []
    for _, request in claims:
        ensembles = tuple(
            facts[one.identity].model_copy(update={"matrices": one.matrices})
            for one in request.ensembles
        )
        new = request.model_copy(update={"ensembles": ensembles})
        if not any(old.covers(new) for old in requests):
            requests = [old for old in requests if not new.covers(old)] + [new]
    return requests


def _check_digests(claims: Sequence[Claim]) -> None:
    marks: dict[str, tuple[str, str]] = {}
    for owner, request in claims:
        for label, mark in request.fingerprints.items():
            earlier, known = marks.setdefault(label, (owner, mark))
            if known == mark:
                continue
            claimants = [one for _, one in claims if label in one.fingerprints]
            for doubt in (one.doubts[label] for one in claimants if label in one.doubts):
                raise InputError(
                    f"cannot tell whether the {label} in {owner} is that in {earlier}: {doubt}. "
                    "Results are never mixed: use another store"
                )
            if BUILT_IN in (known, mark):
                raise InputError(
                    f"the {label} is built in for one of {earlier} and {owner}, and a function of "
                    "your own for the other. Results are never mixed: use another store"
                )
            if label.startswith("constellation "):
                raise InputError(
                    f"the {label} has other points or bit words in {owner} than in {earlier}. "
                    "Either the file has changed, or it is now read differently: earlier versions "
                    "of babai-sweep ignored bit words, took any two columns for Re and Im, and "
                    "could skip the first point. Results are never mixed. If you changed the file, "
                    "restore it. If not, the earlier results are of a misread constellation: use "
                    "another store"
                )
            what = "data" if " file(" in label else "code or data"
            if " file(" not in label and any(
                depends_on_python_version(label, r) for r in claimants
            ):
                what = "code, data or Python version"
            raise InputError(
                f"the {label} has changed: its {what} in {owner} is not that in {earlier}. "
                "Results are never mixed: restore it, rename it, or use another store"
            )


def _facts(claims: Sequence[Claim]) -> dict[Identity, Ensemble]:
    """The fullest account of each ensemble. A gain, once known, stays: sigma may rest on it."""
    facts: dict[Identity, Ensemble] = {}
    for owner, request in claims:
        for one in request.ensembles:
            old = facts.get(one.identity, one)
            gain = old.gain or one.gain
            if request.noise != "sigma" and not math.isclose(gain or 0, one.gain or gain or 0):
                raise InputError(
                    f"{owner} puts the power of {one.matrix_type} at {one.gain:.6g}, and the store "
                    f"at {gain:.6g}, so one {request.noise} means two sigmas: use another store"
                )
            fuller = one if one.rows else old
            facts[one.identity] = fuller.model_copy(update={"gain": gain})
    return facts


class Input(NamedTuple):
    """One file of one plug-in."""

    plugin: str  # as "axis label"
    path: str
    digest: str


def joined(inputs: Iterable[Iterable[str]]) -> list[Input]:
    """Each of them once. Raises InputError if a file had two contents."""
    known: dict[tuple[str, str], str] = {}
    for plugin, path, digest in inputs:
        if known.setdefault((plugin, path), digest) != digest:
            raise InputError(
                f"the {plugin} has changed: the file {path}, which it reads, is not the one that "
                "its stored results were computed with. Results are never mixed: restore the file, "
                "rename the function, or use another store"
            )
    return [Input(*key, digest) for key, digest in sorted(known.items())]


def check_unchanged(inputs: Iterable[Input]) -> None:
    """Compare with the files as they are now. One that only workers have is compared by them."""
    for one in inputs:
        with suppress(OSError):
            joined([one, one._replace(digest=file_digest(one.path))])
