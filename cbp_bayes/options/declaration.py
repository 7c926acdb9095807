"""What a declaration holds, and the checked call that follows from it."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from cbp_bayes.errors import check_choice

# How the rerun code names these arguments. Any other that only the user has is in capitals.
_VARIABLES = {"areas": "areas", "result": "result", "frame": "TABLE", "variances": "POSTERIOR"}
_LONGEST = 400


@dataclass(frozen=True)
class Option:
    """A keyword argument and its flag. Its default stands in the function's signature."""

    name: str
    metavar: str | None  # None for a switch
    help: str  # empty if there is no flag
    kind: type = str  # of the flag's value
    choices: tuple[str, ...] = ()
    check: Callable[[str, Any], None] | None = None
    parse: Callable[[Any], Any] | None = None  # from the flag's value to the argument
    repeated: bool = False
    required: bool = False
    negatable: bool = False  # a switch that also has --no-NAME
    pinned: bool = False  # recorded even at its default, which a later release may improve
    recorded: bool = True

    @property
    def flag(self) -> str:
        return flag(self.name)

    def refuse_bad(self, name: str, value: Any) -> None:
        if self.choices:
            check_choice(name, value, self.choices)
        if self.check:
            self.check(name, value)


def flag(name: str) -> str:
    """An option's name as it is typed."""
    return "--" + name.replace("_", "-")


def picked(values: Mapping[str, Any], options: Iterable[Option]) -> dict[str, Any]:
    """Those of the values that belong to these options."""
    return {option.name: values[option.name] for option in options if option.name in values}


def _literal(value: Any) -> Any:
    """The value in Python's own types. Raises TypeError if it has no such form."""
    if getattr(value, "ndim", None) == 0 and hasattr(value, "item"):
        value = value.item()
    if isinstance(value, dict):
        return {_literal(key): _literal(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_literal(item) for item in value]
    if value is None or type(value) in (str, int, float, bool):
        return value
    raise TypeError


@dataclass(frozen=True)
class Call:
    """A call of a public function, as its result records it."""

    function: str
    arguments: dict[str, Any]

    def using(self, **arguments: Any) -> "Call":
        """With what the function chose in place of what it was given."""
        return replace(self, arguments=self.arguments | arguments)

    def seeded(self, seed: int | str) -> "Call":
        """With the seed that was used, if it was a number."""
        return self.using(rng=int(seed)) if str(seed).isdigit() else self

    def literals(self, *without: str) -> dict[str, Any]:
        """The arguments that can be written out."""
        found = {}
        for name, value in self.arguments.items():
            try:
                plain = _literal(value)
            except TypeError:
                continue
            if name not in without and (isinstance(plain, str) or len(repr(plain)) <= _LONGEST):
                found[name] = plain
        return found

    def code(self, target: str = "result") -> str:
        """A statement that repeats the call."""
        literals, lines = self.literals(), list[str]()
        for name in self.arguments:
            value = repr(literals[name]) if name in literals else _VARIABLES.get(name, name.upper())
            lines.append(f"    {name}={value},\n" if lines else f"    {value},\n")
        return f"{target} = cb.{self.function}(\n{''.join(lines)})"


def checked(function: Any, given: Mapping[str, Any], *tables: Iterable[Option]) -> Call:
    """Check a function's arguments by their declarations. `given` is its `locals()` on entry."""
    declared = {option.name: option for table in tables for option in table}
    code, defaults, arguments = function.__code__, function.__kwdefaults__ or {}, {}
    for name in code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]:
        value, option = given[name], declared.get(name, Option(name, None, ""))
        default = defaults.get(name)
        unchanged = type(value) is type(default) and value == default
        if not unchanged:
            option.refuse_bad(name, value)
        if name != "cls" and option.recorded and (option.pinned or not unchanged):
            arguments[name] = value
    return Call(function.__qualname__, arguments)
