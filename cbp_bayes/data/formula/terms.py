"""Read the right side of a formula: its spellings, its columns and its terms."""

import ast
import re
from collections.abc import Iterable, Iterator
from functools import lru_cache
from math import prod
from typing import Any

import numpy as np
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor, Term, Token
from formulaic.transforms import TRANSFORMS

from cbp_bayes import limits
from cbp_bayes.errors import InputError
from cbp_bayes.files.columns import tidy

#: Functions that R's formulas have and Formulaic's lack.
FUNCTIONS = {"sqrt": np.sqrt, "log1p": np.log1p, "expm1": np.expm1, "abs": np.abs}

#: Products that expanding a formula may take. It is about a second's work.
_MOST_PRODUCTS = 100_000
#: A power is counted up to this, which keeps the count finite. Two terms pass the limit by then.
_HIGHEST_POWER = 20
#: A message shows this many characters of a formula that may be vast.
SHOWN_LENGTH = 200
_PIECES = re.compile(
    r"""(?P<quoted>`[^`]*`|"[^"]*"|'[^']*')"""
    r"|(?<![\w.)\]])(?P<name>[^\W\d][\w.]*)(?P<call>\s*\()?"
    r"|(?P<power>\^(?=[\s(+-]*[\d.]))|[(){}]"
)


def respelled(terms: str, columns: Iterable[Any]) -> str:
    """The terms with R's spellings in Formulaic's: factor(z), I(x^2) and log(pop.density)."""
    known = set(map(tidy, columns))
    in_code = [False]  # for each open bracket, whether it holds Python and not a formula's terms

    def respell(piece: re.Match[str]) -> str:
        text, name = piece.group(0, "name")
        if piece["call"]:
            in_code.append(True)
            return "C(" if name in ("factor", "as.factor") else text
        if text in "({":
            in_code.append(in_code[-1] or text == "{")
        elif text in ")}" and len(in_code) > 1:
            in_code.pop()
        elif piece["power"] and in_code[-1]:
            return "**"
        elif name and "." in name and in_code[-1]:
            owner = name.partition(".")[0]
            if tidy(name) in known or not (owner in TRANSFORMS or tidy(owner) in known):
                return f"`{name}`"
        return text

    return _PIECES.sub(respell, terms)


def _products(node: Any) -> float:
    """At most how many terms a part of a formula has before repeats are merged."""
    if not isinstance(node, ASTNode):
        return 1
    sizes = [_products(part) for part in node.args]
    symbol = node.operator.symbol
    if symbol in ("^", "**") and str(node.args[1]).isdigit():
        power = int(str(node.args[1]))
        count = max(sizes[0] ** min(power, _HIGHEST_POWER), power)
    elif symbol == ":":
        count = prod(sizes)
    elif symbol == "*":
        count = prod(sizes) + sum(sizes)
    else:
        count = sum(sizes)
    return min(count, _MOST_PRODUCTS + 1)


@lru_cache(maxsize=64)
def parse_terms(terms: str) -> SimpleFormula:
    """The terms, which must not be changed. A formula that is too vast to expand is refused."""
    try:
        if _products(DefaultFormulaParser().get_ast(terms)) > _MOST_PRODUCTS:
            raise RecursionError
        parsed = Formula(terms)
    except RecursionError:
        raise InputError(
            f"the formula {terms[:SHOWN_LENGTH]!r} has too many terms to expand. The limit is "
            f"{limits.COEFFICIENTS} coefficients: cross fewer terms, or remove some."
        ) from None
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        if "`.`" in reason:
            raise InputError(
                "a formula cannot use '.' for the other columns, since they include the codes "
                "and the errors. Name each covariate, as in 'y ~ x1 + x2'."
            ) from None
        raise InputError(
            f"cannot read the formula {terms!r}: {reason} Put column names that have spaces or "
            "symbols in backticks."
        ) from None
    if not isinstance(parsed, SimpleFormula):
        raise InputError(f"the formula {terms!r} must be one list of terms, with no '~' or '|'.")
    return parsed


def factor_columns(factor: Factor, columns: Iterable[Any]) -> set[str]:
    """The columns that one factor uses, as it spells them."""
    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        return {factor.expr}
    if factor.eval_method is not Factor.EvalMethod.PYTHON:
        return set()
    quoted = set()

    def unquote(piece: re.Match[str]) -> str:
        if not piece[0].startswith("`"):
            return piece[0]
        quoted.add(piece[0][1:-1])
        return " _ "

    nodes = list(ast.walk(ast.parse(_PIECES.sub(unquote, factor.expr).strip(), mode="eval")))
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    for call in calls:
        name = getattr(call.func, "id", None)
        if name == "Q" and call.args and isinstance(call.args[0], ast.Constant):
            quoted.add(str(call.args[0].value))
        elif name and name not in TRANSFORMS and name not in FUNCTIONS:
            raise InputError(
                f"the formula calls {name}(), which is not known. Use log, log1p, sqrt, exp, abs, "
                f"poly, bs, center, scale, C or I, or NumPy's as np.{name}(). Put a column name "
                "that has brackets in backticks."
            )
    called = {id(call.func) for call in calls}
    names = {n.id for n in nodes if isinstance(n, ast.Name) and id(n) not in called} - {"_"}
    # A name of Formulaic's, such as np, is a column only if the table has it.
    return quoted | (names - (TRANSFORMS.keys() - set(columns)))


def _factor_text(factor: Factor) -> str:
    """A factor as a formula spells it."""
    text = factor.expr
    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        return text if re.fullmatch(r"[^\W\d][\w.]*", text) else f"`{text}`"
    if factor.eval_method is Factor.EvalMethod.PYTHON:
        bare = re.sub(r"`[^`]*`", "_", text)
        is_call = isinstance(ast.parse(bare.strip(), mode="eval").body, ast.Call)
        return text if is_call and re.match(r"[\w.]+\(", text) else f"{{{text}}}"
    return text


def term_text(term: Term) -> str:
    """A term as a formula spells it."""
    return ":".join(map(_factor_text, term.factors))


def _nodes(root: Any) -> Iterator[ASTNode]:
    """Every operation in a parsed formula."""
    pending = [root]
    while pending:
        if isinstance(node := pending.pop(), ASTNode):
            yield node
            pending += node.args


def _single(node: Any) -> str | None:
    """The text of a part of a formula, if it is one column or one call."""
    named = isinstance(node, Token) and node.kind in (Token.Kind.NAME, Token.Kind.PYTHON)
    return _factor_text(node.to_factor()) if named else None


def misread_arithmetic(terms: str, numeric: set[str]) -> Iterator[str]:
    """What looks like arithmetic on the `numeric` columns, but means something else."""
    for node in _nodes(DefaultFormulaParser().get_ast(terms)):
        if len(node.args) != 2:
            continue
        symbol = node.operator.symbol
        left, right = map(_single, node.args)
        power = str(node.args[1]) if symbol in ("^", "**") else None
        if left and power not in (None, "1"):
            written = f"{left}{symbol}{power}"
            yield f"{written} is just {left} in a formula. For the power, write I({left}**{power})."
        elif left and left == right and symbol in (":", "*"):
            written = f"{left}{symbol}{left}"
            yield f"{written} is just {left} in a formula. For the square, write I({left}**2)."
        elif symbol == "/" and {str(part) for part in node.args} <= numeric:
            yield (
                f"{left}/{right} means {left} + {left}:{right} in a formula. For the ratio, "
                f"write I({left}/{right})."
            )
        elif symbol == "-" and right and right not in map(term_text, node.args[0].to_terms()):
            yield (
                f"'- {right}' removes a term that the formula does not have, so {right} is "
                f"not used. For a difference, write it inside I(), as in I(x - {right})."
            )
