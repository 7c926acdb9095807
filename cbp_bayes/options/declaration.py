"""What a declaration holds, and the checked call that follows from it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import wraps
from inspect import Parameter, signature
from typing import Any, TypeVar, cast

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

    def refuse_bad(self, name: str, value: Any) -> None:
        if self.choices:
            check_choice(name, value, self.choices)
        if self.check:
            self.check(name, value)


_UNDECLARED = Option("", None, "")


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
class Source:
    """An argument that the rerun code shows as this expression."""

    code: str


@dataclass(frozen=True)
class Call:
    """A call of a public function."""

    function: str
    arguments: dict[str, Any]  # those that its result records
    given: dict[str, Any] = field(default_factory=dict)  # every named one, defaults included

    def using(self, **arguments: Any) -> "Call":
        """With what the function chose in place of what it was given."""
        return replace(self, arguments=self.arguments | arguments)

    def seeded(self, seed: int | str) -> "Call":
        """With the seed that was used, if it was a number."""
        return self.using(rng=int(seed)) if str(seed).isdigit() else self

    def literals(self, *without: str) -> dict[str, Any]:
        """The arguments that can be written out."""
        literals = {}
        for name, value in self.arguments.items():
            try:
                plain = _literal(value)
            except TypeError:
                continue
            if name not in without and (isinstance(plain, str) or len(repr(plain)) <= _LONGEST):
                literals[name] = plain
        return literals

    def code(self, target: str = "result") -> str:
        """A statement that repeats the call."""
        literals = self.literals()
        lines: list[str] = []
        for name, value in self.arguments.items():
            if isinstance(value, Source):
                code = value.code
            elif name in literals:
                code = repr(literals[name])
            else:
                code = _VARIABLES.get(name, name.upper())
            lines.append(f"    {name}={code},\n" if lines else f"    {code},\n")
        return f"{target} = cb.{self.function}(\n{''.join(lines)})"


#: The default of a declared function's parameter `call`, which the decorator always replaces.
UNBOUND = Call("", {})
Function = TypeVar("Function", bound=Callable[..., Any])


def declared(*options: Option) -> Callable[[Function], Function]:
    """Check a public function's arguments by these declarations before it runs.

    The function gets the checked `Call` as its keyword `call`, which users do not see.
    """
    by_name = {option.name: option for option in options}

    def decorate(function: Function) -> Function:
        whole = signature(function)
        shown = [parameter for name, parameter in whole.parameters.items() if name != "call"]
        public = whole.replace(parameters=shown)
        defaults = {
            name: None if parameter.default is Parameter.empty else parameter.default
            for name, parameter in public.parameters.items()
            if name != "cls" and parameter.kind is not Parameter.VAR_KEYWORD
        }

        @wraps(function)
        def checked(*args: Any, **keywords: Any) -> Any:
            try:
                passed = public.bind(*args, **keywords).arguments
            except TypeError as error:
                raise TypeError(f"{function.__qualname__}() {error}") from None
            given = {name: passed.get(name, default) for name, default in defaults.items()}
            recorded = {}
            for name, value in given.items():
                option = by_name.get(name, _UNDECLARED)
                default = defaults[name]
                changed = not (type(value) is type(default) and value == default)
                if changed:
                    option.refuse_bad(name, value)
                if option.recorded and (option.pinned or changed):
                    recorded[name] = value
            return function(*args, **keywords, call=Call(function.__qualname__, recorded, given))

        checked.__signature__ = public  # type: ignore[attr-defined]
        return cast(Function, checked)

    return decorate
