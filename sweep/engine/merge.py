"""Join stores of one seed."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from sweep.engine.driver import record_reasons
from sweep.engine.events import Observer
from sweep.errors import InputError
from sweep.store.lock import held_still
from sweep.store.reader import Stored
from sweep.store.union import Union
from sweep.store.writer import writing
from sweep.workflow.axes import ROW_NAMES, rows_name


def merge(
    sources: Sequence[Path], target: Path, observer: Observer, *, rename_m: bool = False
) -> None:
    """Add all that the sources hold to `target`, which may exist. The sources do not change.

    With `rename_m`, the sources' axis `m` is called `rows` in the target.
    """
    with ExitStack() as stack:
        stores = []
        for path in {path.resolve(): path for path in sources}.values():
            Stored.open(path)
            if path.resolve() == target.resolve():
                continue
            if target.resolve().is_relative_to(path.resolve()):
                raise InputError(f"{target} is inside the store {path}: choose another path")
            stack.enter_context(held_still(path))
            stores.append(Stored.open(path).check())
            for key, fault in stores[-1].losses.items():
                raise InputError(
                    f"{path / key} is damaged ({fault}): mend it with `sweep run` first"
                )
        writer = stack.enter_context(writing(target))
        union = Union(writer.found, stores, rename_m=rename_m)
        if rename_m and "m" in union.layout.axes:
            raise InputError(
                f"{target} has the axis m, and a store keeps the names of its axes: give "
                "--rename-m a new store as its output"
            )
        names = {rows_name(store.layout.axes) for store in union.stores}
        if names >= {*ROW_NAMES} and not rename_m:
            observer.note(
                f"The axes `rows` and `m` of these stores are one, which is called "
                f"`{rows_name(union.layout.axes)}` in {target}."
            )
        if writer.found and not union.moves_data:
            writer.found.check()
        store = writer.adopt(union)
        if not all(one.is_current for one in union.stores) and _has_outdated(store):
            observer.note(
                f"Some trials in {target} are as an earlier version counted them. Run its "
                "workflows into it to fill in what they lack."
            )
        writer.save()
        record_reasons(writer)


def _has_outdated(store: Stored) -> bool:
    return any(
        store.tally(box).shown.coverage.has("outdated").any() for box in store.layout.boxes()
    )
