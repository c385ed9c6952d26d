"""Pick one array from a file's contents, or say which option would."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import groupby

import numpy as np

from sweep.errors import InputError, unknown
from sweep.matrix_files import parts
from sweep.matrix_files.contents import (
    CellArray,
    Contents,
    Item,
    Numbers,
    Other,
    Struct,
    dimensions,
)

_LISTED = 12


def choose(
    contents: Contents, var: str | None, cell: int | None, spelling: str
) -> tuple[str, Numbers]:
    """Return the array that `var` and `cell` select, and its name, which is empty if it has none.

    `var` may go on into structs, as in `chan.H`. `spelling` is a template for an option, with the
    fields `name` and `value`.
    """
    item = Struct(lambda: contents) if isinstance(contents, dict) else contents
    if contents == {}:
        raise InputError("the file holds no variables; save it again with the array in it")
    name, path, cells, rest = "", "", "", var
    while isinstance(item, Struct | CellArray):
        if isinstance(item, Struct):
            members = _with_joined_parts(item.load())
            key, rest = _member(members, path, rest, spelling)
            item, path = members[key], f"{path}{key}."
        else:
            items = item.load()
            index = _cell(items, name or "the file", cell, spelling)
            item, cell, cells = items[index], None, f"cell {index} of {cells}"
        name = cells + (f"variable {path[:-1]}" if path else "the file")

    for key, value in ("var", rest and var), ("cell", cell):
        if value is not None:
            lacks = "is not a cell array" if key == "cell" else "has no named parts"
            option = spelling.format(name=key, value=value)
            remedy = f"name it as {path[:-1]}" if key == "var" and path else f"leave out {option}"
            raise InputError(f"{name or 'the array'} {lacks}; {remedy}")
    if not isinstance(item, Numbers):
        raise InputError(
            f"{name or 'the array'} is not an array of numbers ({item.kind}); "
            "save the numbers as a plain array"
        )
    if 0 in item.shape:
        raise InputError(
            f"{name or 'the array'} is empty ({dimensions(item.shape)}); save it with its values"
        )
    return name, item


def _with_joined_parts(members: Mapping[str, Item]) -> dict[str, Item]:
    """Add `H_re+H_im` for arrays whose names mark them as the parts of a complex one."""

    def load(real: Numbers, imaginary: Numbers) -> np.ndarray:
        return np.asarray(real.load() + 1j * imaginary.load())

    arrays = {name: item for name, item in members.items() if isinstance(item, Numbers)}
    names, joined = list(arrays), dict[str, Item]()
    for real, imaginary in ((names[a], names[b]) for a, b in parts.pairs(names)):
        # Q and R, or I and Q, are more often matrices in their own right.
        if arrays[real].shape == arrays[imaginary].shape and len(real) > 1:
            both = partial(load, arrays[real], arrays[imaginary])
            joined[f"{real}+{imaginary}"] = Numbers(arrays[real].shape, both)
    return joined | dict(members)


def _member(
    members: Mapping[str, Item], path: str, var: str | None, spelling: str
) -> tuple[str, str | None]:
    """The member that `var` begins with, and the rest of `var`."""
    if var is not None:
        key, _, rest = (var, "", "") if var in members else var.partition(".")
        if key not in members:
            raise InputError(unknown("variable", path + key, [path + key for key in members]))
        return key, rest or None
    halves = {half for key in members if "+" in key for half in key.split("+")}
    offered = {key: item for key, item in members.items() if key not in halves}
    usable = [list(offered)[k] for k in _best(list(offered.values()), is_top=not path)]
    if len(usable) == 1 or len(members) == 1:
        return (usable or list(members))[0], None
    listing = _join([f"{path}{key} ({_describe(members[key])})" for key in usable or members])
    if not usable:
        raise InputError(
            f"the file holds no array of numbers, only {listing or 'an empty struct'}; "
            "save the numbers as a variable of their own"
        )
    likeliest = max(usable, key=lambda key: len(getattr(members[key], "shape", ())) != 1)
    option = spelling.format(name="var", value=path + likeliest)
    raise InputError(f"the file holds {listing}; choose one, for instance with {option}")


def _cell(items: Sequence[Item], name: str, cell: int | None, spelling: str) -> int:
    if cell is not None and 0 <= cell < len(items):
        return cell
    usable = _best(items, is_top=True)
    if not usable:
        raise InputError(
            f"{name} has no cell with an array of numbers ({_runs(items) or 'it is empty'}); "
            "save the numbers as a plain array"
        )
    if cell is None and len(usable) == 1:
        return usable[0]
    problem = "is a cell array" if cell is None else f"has no cell {cell}"
    option = spelling.format(name="cell", value=usable[0])
    raise InputError(
        f"{name} {problem} ({_runs(items)}); choose a cell, counting from 0, "
        f"for instance with {option}"
    )


def _best(items: Sequence[Item], is_top: bool) -> list[int]:
    """The places of the likeliest items: arrays, else structs that hold any, else scalars."""
    for in_structs, least in (not is_top, 2), (True, 2), (True, 1):
        if found := [
            place
            for place, item in enumerate(items)
            if any(np.prod(one.shape, dtype=float) >= least for one in _arrays(item, in_structs))
        ]:
            return found
    return []


def _arrays(item: Item, in_structs: bool) -> Iterator[Numbers]:
    if isinstance(item, Numbers):
        yield item
    elif isinstance(item, CellArray) and (in_structs or not item.of_structs):
        for inner in item.load():
            yield from _arrays(inner, in_structs) if in_structs or type(inner) is Numbers else ()
    elif isinstance(item, Struct) and in_structs:
        for inner in item.load().values():
            yield from _arrays(inner, in_structs)


def _describe(item: Item) -> str:
    match item:
        case Numbers():
            return dimensions(item.shape)
        case CellArray():
            return "struct array" if item.of_structs else "cell array"
        case Struct():
            return "struct"
        case Other():
            return item.kind


def _runs(items: Sequence[Item]) -> str:
    """List cells, with neighbours that look alike as one entry."""
    entries, first = [], 0
    for description, run in groupby(map(_describe, items)):
        last = first + len(list(run)) - 1
        place = f"cell {first}" if first == last else f"cells {first} to {last}"
        entries.append(f"{place}: {description}")
        first = last + 1
    return _join(entries)


def _join(entries: Sequence[str]) -> str:
    more = len(entries) - _LISTED
    return ", ".join(entries[:_LISTED]) + (f" and {more} more" if more > 0 else "")
