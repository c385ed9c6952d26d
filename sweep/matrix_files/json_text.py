"""JSON that holds more than lists of numbers: objects, or numbers in quotes."""

import json
import re
from contextlib import suppress
from typing import Any

import numpy as np

from sweep.errors import InputError
from sweep.matrix_files import parts
from sweep.matrix_files.contents import CellArray, Contents, Item, Other, Struct, loaded
from sweep.matrix_files.fields import numbers

_REMARK = re.compile(r"^[ \t]*(#|//|```).*", re.MULTILINE)


def is_json(start: str) -> bool:
    return re.match(r'[\s\[]*[\[{]\s*"', _REMARK.sub("", start)) is not None


def json_contents(text: str) -> Contents:
    try:
        tree = json.loads(_REMARK.sub("", text), object_hook=_complex, parse_int=float)
    except ValueError as error:
        raise InputError(f"this begins as JSON but is not valid ({error}); correct it") from None
    members = list(tree.values()) if isinstance(tree, dict) else tree
    if (
        isinstance(members, list)
        and members[1:]
        and (_is_record(tree) or all(map(_is_record, members)))
    ):
        raise InputError(
            "this JSON lists single numbers by name; save a list of rows, as pandas does with "
            "to_json(orient='values'), or save the table as CSV"
        )
    item = _item(tree)
    return dict(item.load()) if isinstance(item, Struct) else item


def _complex(members: dict[str, Any]) -> Any:
    """An object such as {"re": 1, "im": 2} is a number."""
    values = list(members.values())
    if len(values) == 2 and all(type(value) is float for value in values):
        for real, imaginary in parts.pairs(list(members)):
            return complex(values[real], values[imaginary])
    return members


def _is_record(tree: Any) -> bool:
    return isinstance(tree, dict) and not any(isinstance(v, list | dict) for v in tree.values())


def _item(tree: Any) -> Item:
    if isinstance(tree, dict):
        return Struct(lambda: {name: _item(value) for name, value in tree.items()})
    with suppress(TypeError, ValueError):
        array = np.array(tree)
        if array.dtype.kind == "U":
            array = np.array(numbers(array.ravel().tolist())).reshape(array.shape)
        if array.dtype.kind in "bfc":
            return loaded(array)
    if isinstance(tree, list) and all(isinstance(one, dict) for one in tree):
        return CellArray(lambda: list(map(_item, tree)))
    return Other("text, missing values, or rows of unequal length")
