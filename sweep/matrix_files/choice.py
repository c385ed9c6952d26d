"""Pick one array from a file's contents, or say which option would pick it.

A file may hold several variables, and each may be a struct or a cell array with more inside. The
option `var` selects by name, and `cell` by index. Where the user gives neither, the only likely
item is taken, and a choice between several is refused with a list of them. An item is likely if it
holds an array of numbers, or a single number when no item holds more. A place is an index from 0.

An `option_template` is how a message spells an option. It has the fields `name` and `value`, as
in "--y-{name} {value}".
"""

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

# The most variables or cells that a message lists.
_MOST_LISTED = 12


def choose_array(
    contents: Contents, var: str | None, cell: int | None, option_template: str
) -> tuple[str, Numbers]:
    """Return the name of the array that `var` and `cell` select, and the array.

    `var` may go on into structs, as in "chan.H". `cell` applies to the first cell array on the
    way. The name is for messages, as in "cell 2 of variable chan.H", and is empty if the file is
    a bare array.
    """
    if contents == {}:
        raise InputError("the file holds no variables; save it again with the array in it")
    item = Struct(lambda: contents) if isinstance(contents, dict) else contents
    name = ""
    prefix = ""  # the variable and the fields that were entered, as in "chan.H."
    cells = ""  # the cells that were entered, as in "cell 2 of "
    unused_var = var
    unused_cell = cell
    while isinstance(item, Struct | CellArray):
        if isinstance(item, Struct):
            members = _with_joined_parts(item.load())
            key, unused_var = _choose_member(members, prefix, unused_var, option_template)
            item = members[key]
            prefix += f"{key}."
        else:
            items = item.load()
            index = _choose_cell(items, name or "the file", unused_cell, option_template)
            item = items[index]
            unused_cell = None
            cells = f"cell {index} of {cells}"
        name = cells + (f"variable {prefix[:-1]}" if prefix else "the file")

    subject = name or "the array"
    if unused_var is not None:
        option = option_template.format(name="var", value=var)
        remedy = f"name it as {prefix[:-1]}" if prefix else f"leave out {option}"
        raise InputError(f"{subject} has no named parts; {remedy}")
    if unused_cell is not None:
        option = option_template.format(name="cell", value=unused_cell)
        raise InputError(f"{subject} is not a cell array; leave out {option}")
    if not isinstance(item, Numbers):
        raise InputError(
            f"{subject} is not an array of numbers ({item.kind}); save the numbers as a plain array"
        )
    if 0 in item.shape:
        raise InputError(f"{subject} is empty ({dimensions(item.shape)}); save it with its values")
    return name, item


def _with_joined_parts(members: Mapping[str, Item]) -> dict[str, Item]:
    """Return the members, and a complex one named `H_re+H_im` for each pair like H_re and H_im."""

    def load(real: Numbers, imaginary: Numbers) -> np.ndarray:
        return np.asarray(real.load() + 1j * imaginary.load())

    arrays = {name: item for name, item in members.items() if isinstance(item, Numbers)}
    names = list(arrays)
    joined: dict[str, Item] = {}
    for real_place, imaginary_place in parts.find_pairs(names):
        real = names[real_place]
        imaginary = names[imaginary_place]
        # Single letters, such as I and Q, are more often matrices in their own right.
        if arrays[real].shape == arrays[imaginary].shape and len(real) > 1:
            load_both = partial(load, arrays[real], arrays[imaginary])
            joined[f"{real}+{imaginary}"] = Numbers(arrays[real].shape, load_both)
    return joined | dict(members)


def _choose_member(
    members: Mapping[str, Item], prefix: str, var: str | None, option_template: str
) -> tuple[str, str | None]:
    """Return the key of the member that `var` begins with, and the rest of `var` if there is any.

    Without `var`, choose the only likely member. `prefix` is the name of the struct that has the
    members, with a final dot, and is empty for the file's own variables.
    """
    if var is not None:
        if var in members:
            return var, None
        key, _, rest = var.partition(".")
        if key not in members:
            raise InputError(unknown("variable", prefix + key, [prefix + name for name in members]))
        return key, rest or None

    # The joined array H_re+H_im is offered in place of its two parts.
    part_keys = {part for key in members if "+" in key for part in key.split("+")}
    offered = [key for key in members if key not in part_keys]
    places = _likeliest_places([members[key] for key in offered], prefer_arrays=not prefix)
    likely = [offered[place] for place in places]
    if len(likely) == 1 or len(members) == 1:
        return (likely or list(members))[0], None
    listing = _listing([f"{prefix}{key} ({_describe(members[key])})" for key in likely or members])
    if not likely:
        raise InputError(
            f"the file holds no array of numbers, only {listing or 'an empty struct'}; "
            "save the numbers as a variable of their own"
        )
    example = next((key for key in likely if not _is_vector(members[key])), likely[0])
    option = option_template.format(name="var", value=prefix + example)
    raise InputError(f"the file holds {listing}; choose one, for instance with {option}")


def _is_vector(item: Item) -> bool:
    return isinstance(item, Numbers) and len(item.shape) == 1


def _choose_cell(items: Sequence[Item], name: str, cell: int | None, option_template: str) -> int:
    """Return `cell` if the cell array has it. Without `cell`, return the only likely index."""
    if cell is not None and 0 <= cell < len(items):
        return cell
    likely = _likeliest_places(items, prefer_arrays=True)
    if not likely:
        raise InputError(
            f"{name} has no cell with an array of numbers ({_list_cells(items) or 'it is empty'}); "
            "save the numbers as a plain array"
        )
    if cell is None and len(likely) == 1:
        return likely[0]
    problem = "is a cell array" if cell is None else f"has no cell {cell}"
    option = option_template.format(name="cell", value=likely[0])
    raise InputError(
        f"{name} {problem} ({_list_cells(items)}); choose a cell, counting from 0, "
        f"for instance with {option}"
    )


def _likeliest_places(items: Sequence[Item], prefer_arrays: bool) -> list[int]:
    """Return the places of the items that are likeliest to hold what the user wants.

    Items that hold two or more numbers go before scalars, such as a saved SNR. With
    `prefer_arrays`, arrays and cell arrays of them also go before structs, such as saved settings.
    """

    def places(least_size: int, search_structs: bool) -> list[int]:
        return [
            place
            for place, item in enumerate(items)
            if _holds_array(item, least_size, search_structs)
        ]

    return (
        places(least_size=2, search_structs=not prefer_arrays)
        or places(least_size=2, search_structs=True)
        or places(least_size=1, search_structs=True)
    )


def _holds_array(item: Item, least_size: int, search_structs: bool) -> bool:
    """Return whether the item is, or contains, an array of at least `least_size` numbers."""
    arrays = _arrays_in(item, search_structs)
    return any(np.prod(array.shape, dtype=float) >= least_size for array in arrays)


def _arrays_in(item: Item, search_structs: bool) -> Iterator[Numbers]:
    """Yield the item itself if it is an array, or else the arrays inside it.

    With `search_structs`, look at any depth. Without it, look only at a cell array's own cells.
    """
    if isinstance(item, Numbers):
        yield item
    elif isinstance(item, CellArray) and (search_structs or not item.is_struct_array):
        for inner in item.load():
            if search_structs or isinstance(inner, Numbers):
                yield from _arrays_in(inner, search_structs)
    elif isinstance(item, Struct) and search_structs:
        for inner in item.load().values():
            yield from _arrays_in(inner, search_structs)


def _describe(item: Item) -> str:
    match item:
        case Numbers():
            return dimensions(item.shape)
        case CellArray():
            return "struct array" if item.is_struct_array else "cell array"
        case Struct():
            return "struct"
        case Other():
            return item.kind


def _list_cells(items: Sequence[Item]) -> str:
    """List cells for a message, with like neighbours as one entry: "cells 0 to 9: 8x4"."""
    entries = []
    first = 0
    for description, run in groupby(map(_describe, items)):
        last = first + len(list(run)) - 1
        place = f"cell {first}" if first == last else f"cells {first} to {last}"
        entries.append(f"{place}: {description}")
        first = last + 1
    return _listing(entries)


def _listing(entries: Sequence[str]) -> str:
    """Join the first few entries with commas, and say how many more there are."""
    listing = ", ".join(entries[:_MOST_LISTED])
    if len(entries) > _MOST_LISTED:
        listing += f" and {len(entries) - _MOST_LISTED} more"
    return listing
