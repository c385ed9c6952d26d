"""Match the digests of plug-ins that older stores recorded with those that are taken today.

A request is a workflow as a store remembers it. Its `fingerprints` has a digest of each plug-in,
by "axis label". Earlier versions took other digests of the same function, so a request also lists,
in `earlier_fingerprints`, what each of those versions would have recorded. The package `plugins`
computes all of these digests.
"""

from collections.abc import Sequence

from sweep.workflow.request import Request


def with_current_digests(requests: Sequence[Request]) -> list[Request]:
    """Return the requests, with each old digest replaced by the newer digest of the same function.

    The newer digest is that of a request which lists the old one in its `earlier_fingerprints`.
    """
    # By label and old digest, the newest request that lists that digest as an earlier one
    successors: dict[tuple[str, str], Request] = {}
    for request in sorted(requests, key=_count_earlier_versions):
        for label, old_digests in request.earlier_fingerprints.items():
            for old_digest in old_digests:
                successors[label, old_digest] = request

    updated = []
    for request in requests:
        current = dict(request.fingerprints)
        earlier = dict(request.earlier_fingerprints)
        for label, digest in request.fingerprints.items():
            successor = successors.get((label, digest))
            if successor is not None:
                current[label] = successor.fingerprints[label]
                earlier[label] = successor.earlier_fingerprints[label]
        update = {"fingerprints": current, "earlier_fingerprints": earlier}
        updated.append(request.model_copy(update=update))
    return updated


def depends_on_python_version(label: str, request: Request) -> bool:
    """Return whether a request's digest of a plug-in would change with the version of Python.

    The digests of format 1 were of the bytecode. They are the ones without a predecessor.
    """
    return label not in request.earlier_fingerprints


def _count_earlier_versions(request: Request) -> int:
    return max(map(len, request.earlier_fingerprints.values()), default=0)
