"""The checks that every subcommand makes of its options, beyond those of typer."""

from copy import copy
from typing import Any

from typer.core import TyperCommand, TyperOption

from sweep.commands.messages import say
from sweep.errors import likely_names


class CheckedCommand(TyperCommand):
    """A command that drops no option in silence, and suggests only options that are surely meant.

    Typer's contexts and exceptions are Click's in some versions and its own in others, so their
    types are not named here.
    """

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Parse as usual, and warn if an option that takes one value was given several.

        `ctx` receives the values, and the words that are left over are returned.
        """
        try:
            left_over = super().parse_args(ctx, list(args))
        except Exception as error:
            self._correct_suggestions(error)
            raise
        self._warn_of_repeats(ctx, args)
        return left_over

    def _warn_of_repeats(self, ctx: Any, args: list[str]) -> None:
        """Warn of each option that takes one value, but was given different ones.

        The parser keeps only the last value of such an option. So the words are parsed again, by a
        copy of this command in which every option collects a list.
        """
        collector = copy(self)
        collector.params = [copy(parameter) for parameter in self.params]
        single_valued = [
            option
            for option in collector.params
            if isinstance(option, TyperOption) and not (option.multiple or option.is_flag)
        ]
        for option in single_valued:
            option.multiple = True
        values_by_option = collector.make_parser(ctx).parse_args(list(args))[0]
        for option in single_valued:
            values = values_by_option.get(str(option.name), ())
            distinct_values = list(dict.fromkeys(values))
            if len(distinct_values) > 1:
                listed = " and ".join(map(repr, distinct_values))
                say(
                    f"Warning: {option.opts[0]} takes one value, but was given {listed}. "
                    f"Only {values[-1]!r} is used."
                )

    def _correct_suggestions(self, error: Any) -> None:
        """Replace typer's guesses at an unknown option with synonyms and near misspellings."""
        is_unknown_option = hasattr(error, "possibilities")
        if not is_unknown_option:
            return
        flags = (flag for option in self.params for flag in option.opts if flag.startswith("--"))
        flags_by_name = {flag.removeprefix("--").replace("-", "_"): flag for flag in flags}
        names = likely_names(error.option_name.lstrip("-"), flags_by_name)
        error.possibilities = [flags_by_name[name] for name in names]
