"""Checks that every command makes of its options."""

from copy import copy
from typing import Any

from typer.core import TyperCommand, TyperOption

from sweep.commands.messages import say
from sweep.errors import likely_names


class CheckedCommand(TyperCommand):
    """A command that drops no option in silence, and hints at options as the package does at keys.

    Typer's contexts and exceptions are Click's in some versions and its own in others, so they are
    not named here.
    """

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Parse as usual, and warn if an option that takes one value has several."""
        try:
            rest = super().parse_args(ctx, list(args))
        except Exception as error:
            self._correct_hint(error)
            raise
        self._warn_of_repeats(ctx, args)
        return rest

    def _warn_of_repeats(self, ctx: Any, args: list[str]) -> None:
        """The parser keeps only an option's last value, so parse again with lists for all."""
        gathering = copy(self)
        gathering.params = [copy(parameter) for parameter in self.params]
        single_valued = [
            option
            for option in gathering.params
            if isinstance(option, TyperOption) and not (option.multiple or option.is_flag)
        ]
        for option in single_valued:
            option.multiple = True
        given = gathering.make_parser(ctx).parse_args(list(args))[0]
        for option in single_valued:
            values = list(dict.fromkeys(given.get(str(option.name), ())))
            if len(values) > 1:
                listed = " and ".join(map(repr, values))
                last = given[str(option.name)][-1]
                say(
                    f"Warning: {option.opts[0]} takes one value, but was given {listed}. "
                    f"Only {last!r} is used."
                )

    def _correct_hint(self, error: Any) -> None:
        """If the error is of an unknown option, keep only the hints that can be trusted."""
        if not hasattr(error, "possibilities"):
            return
        flags = (flag for option in self.params for flag in option.opts if flag.startswith("--"))
        by_name = {flag.removeprefix("--").replace("-", "_"): flag for flag in flags}
        names = likely_names(error.option_name.lstrip("-"), by_name)
        error.possibilities = [by_name[name] for name in names]
