"""Reading a formula into terms, and checking it before anything evaluates it."""

import ast
import math
import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import reduce
from typing import Any, NoReturn

from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor as FormulaicFactor
from formulaic.parser.types import Term

from bayeshf.data import size_limits
from bayeshf.data.columns import fold
from bayeshf.data.formula import expressions
from bayeshf.errors import DataError, warn

_LONGEST = 5_000
_NAME = r"(?:`[^`]+`|[^\W\d][\w.]*)"
_GROUP = re.compile(rf"`[^`]*`|(?<![\w(])\(\s*1\s*\|\s*({_NAME}(?:\s*:\s*{_NAME})*)\s*\)")
_INSIDE = reduce(lambda inner, _: rf"(?:`[^`]*`|[^()`]|\({inner}\))*+", range(6), "")
"""Text whose brackets balance."""
_BRACKETS = re.compile(rf"`[^`]*`|[\w.]\({_INSIDE}\)|\(({_INSIDE})\)")
_BAR = re.compile(rf"({_INSIDE[:-1]}?)(\|\|?)\s*({_NAME}(?:\s*:\s*{_NAME})*)\s*")
_SUMMAND = re.compile(rf"([-+]?)((?:`[^`]*`|[^-+()`]|\({_INSIDE}\))+)")
_CALL = re.compile(r"\{[^{}]*\}|[\w.]+\((?:[^()]|\([^()]*\))*\)")
_POWER = r"(?:\*\*|\^)[\s(]*(\d+)"


@dataclass(frozen=True)
class Factor:
    """One ingredient of the terms: a column, or an expression of `columns`."""

    text: str
    columns: tuple[str, ...]
    tree: ast.expr | None = None
    """A name in it that is no Python identifier keeps its backticks."""

    @property
    def function(self) -> str:
        """The name of the outermost call, if the factor is one."""
        return ast.unparse(self.tree.func) if isinstance(self.tree, ast.Call) else ""

    @property
    def arguments(self) -> list[ast.expr]:
        return self.tree.args if isinstance(self.tree, ast.Call) else []

    @property
    def categorical(self) -> bool:
        return self.function in ("C", expressions.GROUP)

    @property
    def of_column(self) -> bool:
        """Whether this is a category of columns as they stand, and not of an expression."""
        return self.categorical and isinstance(self.arguments[0], ast.Name)

    @property
    def measured(self) -> bool:
        """Whether a value beyond the fitted ones would rest on an estimated slope."""
        return not self.of_column and self.function != "offset"

    def stateful_calls(self) -> list[ast.Call]:
        """The calls that learn from data, innermost first."""
        return self.calls_of(expressions.STATEFUL)

    def calls_of(self, functions: Collection[str]) -> list[ast.Call]:
        """The calls of any of these functions, innermost first."""
        nodes = list(ast.walk(self.tree))[::-1] if self.tree else []
        calls = [node for node in nodes if isinstance(node, ast.Call)]
        return [call for call in calls if ast.unparse(call.func) in functions]


@dataclass(frozen=True)
class PooledTerm:
    """A term whose coefficients have a joint prior. `bayeshf.terms` has a class for its kind."""

    kind: str
    factors: tuple[Factor, ...]


@dataclass(frozen=True)
class Parsed:
    """A parsed formula.

    Its `terms` are the fixed effects, which look up their factors by `text`.
    """

    response: str
    terms: list[Term]
    factors: tuple[Factor, ...]
    pooled: tuple[PooledTerm, ...]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for factor in self.factors for name in factor.columns))

    def calls(self, function: str) -> list[Factor]:
        return [factor for factor in self.factors if factor.function == function]

    def intercepts_of(self, column: str | None) -> PooledTerm | None:
        """The term `(1 | column)`, if there is one."""
        for term in self.pooled if column is not None else ():
            columns = [fold(name) for name in term.factors[0].columns]
            if term.kind == "intercepts" and columns == [fold(column)]:
                return term
        return None

    def without(self, term: PooledTerm | None) -> "Parsed":
        """The formula without a pooled term, and without those of its factors that no other has."""
        pooled = tuple(each for each in self.pooled if each is not term)
        kept = {factor.text for each in pooled for factor in each.factors}
        unused = {factor.text for factor in (term.factors if term else ())} - kept
        factors = tuple(factor for factor in self.factors if factor.text not in unused)
        return Parsed(self.response, self.terms, factors, pooled)


def parse(formula: str) -> Parsed:
    """Split `response ~ terms`, and check every expression."""
    parts = _read(formula)
    left, right = getattr(parts, "lhs", None), getattr(parts, "rhs", None)
    if left is None or right is None or not all(map(_flat, (left, right))):
        _refuse(formula, "must have the form `count ~ a + b`")
    named = [factor for term in left for factor in term.factors]
    if len(named) != 1 or named[0].eval_method.value != "lookup":
        fix = f"For a ratio, give its top there, and name the divisor as {expressions.WEIGHTS}"
        _refuse(formula, f"must have one column, untransformed, before the `~`. {fix}")
    parsed = _terms(formula, named[0].expr, right)
    if parsed.response in parsed.columns:
        _refuse(formula, f"has {parsed.response!r} on both sides. Remove it on the right")
    if not len(right):
        _refuse(formula, "has no terms. Use `~ 1` for an intercept alone")
    return parsed


def with_permanent_factor(formula: str, entity: str) -> str:
    """The formula with `(1 | entity)`, unless it has that already."""
    if parse(formula).intercepts_of(entity):
        return formula
    return f"{formula} + (1 | {entity if entity.isidentifier() else f'`{entity}`'})"


def parse_dispersion(formula: str) -> Parsed:
    """The one-sided formula of log beta0. Its intercept is beta0 itself."""
    right = _read(formula)
    if hasattr(right, "lhs") or not _flat(right):
        _refuse(formula, "of the dispersion has nothing before the `~`, as in `~ log(Coverage)`")
    parsed = _terms(formula, "", right)
    if any(map(parsed.calls, expressions.WHOLE_TERMS)) or "1" not in map(str, parsed.terms):
        _refuse(
            formula,
            "of the dispersion keeps its intercept, and has no s(), f(), offset() or (1 | )",
        )
    return parsed


def check_lost_terms(formula: str) -> None:
    """Refuse or warn of terms that would silently be lost.

    Outside `I()`, powers and products mean interactions, and a minus removes a term.
    """
    outline = _outline(formula)
    for base, power in re.findall(rf"({_NAME}|\([^()+]*\))\s*{_POWER}", outline):
        if int(power) > 1:
            example = f"I({_shown(base)} ** {power})"
            _refuse(formula, f"has a power outside I(), where it is dropped. Write {example}")
    for operator in ("*", ":"):
        for product in re.findall(rf"{_NAME}(?:\s*[{operator}]\s*{_NAME})+", outline):
            names = [name.strip() for name in product.split(operator)]
            if twice := [_shown(name) for name in names if names.count(name) > 1]:
                name = twice[0]
                _refuse(formula, f"multiplies {name} by itself outside I(). Write I({name} ** 2)")
    names = re.findall(_NAME, outline)
    if any(names.count(name) == 1 for name in re.findall(rf"-\s*({_NAME})", outline)):
        warn(
            "absent-term",
            f"The formula {formula!r} removes a term that it does not have, which does nothing. "
            "Write a difference as I(a - b), and a negative offset as offset(-a).",
        )


def _shown(word: str) -> str:
    return "x" if "_term" in word else word


def _refuse(formula: str, problem: str) -> NoReturn:
    raise DataError(f"The formula {formula!r} {problem}.")


def _flat(side: Any) -> bool:
    """Whether a side is one list of terms, and not several parts."""
    return not isinstance(side, tuple) and all(isinstance(term, Term) for term in side)


def _grouped(formula: str) -> str:
    """Rewrite `(1 | a:b)` as a call, which formulaic keeps whole."""

    def call(found: re.Match[str]) -> str:
        names = re.findall(_NAME, found[1] or "")
        quoted = ", ".join(f"`{name.strip('`')}`" for name in names)
        return f"{expressions.GROUP}({quoted})" if names else found[0]

    return _GROUP.sub(call, _BRACKETS.sub(lambda found: _slopes(formula, found), formula))


def _slopes(formula: str, brackets: re.Match[str]) -> str:
    """Rewrite `(1 + x || g)` as `(1 | g)` and a call for each slope. Other text stays as it is."""
    parts = _BAR.fullmatch(brackets[1] or "")
    if parts is None:
        return brackets[0]
    left, bar, group = parts.groups()
    summands = [(sign, text.strip()) for sign, text in _SUMMAND.findall(left) if text.strip()]
    slopes = [text for _, text in summands if text not in ("0", "1")]
    if any(sign == "-" and text != "1" for sign, text in summands) or not all(
        re.fullmatch(rf"{_NAME}(?:\({_INSIDE}\))?", text) for text in slopes
    ):
        _refuse(formula, f"has the slopes {left.strip()}. Each is a column, or a call as I(a * b)")
    intercept = not {("", "0"), ("+", "0"), ("-", "1")} & set(summands)
    if bar == "|" and intercept + len(slopes) > 1:
        uncorrelated = f"({int(intercept)} + {' + '.join(slopes)} || {group})"
        _refuse(formula, f"has correlated random slopes. Write {uncorrelated} for independent ones")
    names = ", ".join(f"`{name.strip('`')}`" for name in re.findall(_NAME, group))
    calls = [f"{expressions.GROUP}({names}, slope={text})" for text in slopes]
    terms = [f"(1 | {group})", *calls] if intercept else calls
    return terms[0] if len(terms) == 1 else f"( {' + '.join(terms)})" if terms else brackets[0]


def _outline(formula: str) -> str:
    """The formula's own operators, with each distinct call and quoted name as one word."""
    words: dict[str, str] = {}

    def word(found: re.Match[str]) -> str:
        return words.setdefault(found[0].replace(" ", ""), f"_term{len(words)}")

    outline = re.sub(r"`[^`]*`", word, _grouped(formula))
    while (shorter := _CALL.sub(word, outline)) != outline:
        outline = shorter
    return outline


def _read(formula: str) -> Any:
    if not isinstance(formula, str) or len(formula) > _LONGEST:
        raise DataError(f"The formula must be text of at most {_LONGEST:,} characters.")
    outline = _outline(formula)
    left, _, right = outline.rpartition("~")
    if "|" in left:
        _refuse(formula, f"has options before the `~`. Name weights as {expressions.WEIGHTS}")
    if "|" in right:
        fix = (
            "Write `(1 | a)`, `(1 | a) + (1 | a:b)` for nested levels, or `(0 + x | a)` for slopes"
        )
        _refuse(formula, f"has a `|` that is no random effect. {fix}")
    if re.search(r"(?<![\w.])\.(?![\w.])", right):
        _refuse(formula, "has `.` for all other columns. Name them, as in `Region + Age`")
    if _most_terms(right) > size_limits.TERMS:
        fix = "Name the interactions that you need, and write powers as I(x ** 5)"
        _refuse(formula, f"expands to more than the limit of {size_limits.TERMS:,} terms. {fix}")
    try:
        return Formula(_grouped(formula))
    except (FormulaicError, SyntaxError, ValueError, RecursionError) as error:
        cause = str(error).splitlines()[0].rstrip(".")
        fix = "Put arithmetic and comparisons inside I(), and names with spaces in `backticks`"
        _refuse(formula, f"cannot be read: {cause}. {fix}")


def _most_terms(outline: str) -> float:
    """A bound on the expansion, which takes the parser exponential time to carry out."""

    def size(text: str) -> float:
        total = 0.0
        for addend in re.split(r"[+-]", text):
            crossed = [math.prod(map(count, part.split(":"))) for part in re.split("[*/]", addend)]
            total += math.prod(1 + terms for terms in crossed) - 1
        return min(total, 1e9)

    def count(word: str) -> float:
        word, _, power = word.partition("^")
        terms = float(found[1]) if (found := re.search(r"#(\d+)", word)) else 1.0
        order = int(found[0]) if (found := re.search(r"\d{1,3}", power)) else 1
        # The parser forms every ordered product before it merges the equal ones.
        work = terms ** min(order, 30) / 24
        return max(sum(math.comb(int(terms), k + 1) for k in range(min(order, 30))), work)

    outline = re.sub(r"(?:\*\*|\^)\s*(?:\(\s*(\d+)\s*\)|(\d+))", r"^\1\2", outline)
    while (shorter := re.sub(r"\(([^()]*)\)", lambda m: f"#{size(m[1]):.0f}", outline)) != outline:
        outline = shorter
    return size(outline)


def _terms(formula: str, response: str, side: Any) -> Parsed:
    factors: dict[str, Factor] = {}
    terms = []
    pooled: dict[tuple[str, ...], PooledTerm] = {}
    for term in side:
        used = {
            each.expr: _factor(formula, each)
            for each in term.factors
            if each.eval_method.value != "literal"
        }
        functions = {factor.function for factor in used.values()}
        if len(term.factors) > 1 and functions & set(expressions.WHOLE_TERMS):
            _refuse(
                formula, "has s(), f(), offset() or (1 | ) in an interaction. Add each on its own"
            )
        if not functions & {"f", "offset", expressions.GROUP}:
            looked_up = [
                FormulaicFactor(each.expr, eval_method="lookup") if each.expr in used else each
                for each in term.factors
            ]
            terms.append(Term(looked_up))
        if found := _pooled_term(formula, list(used.values())):
            used = {factor.text: factor for factor in found.factors}
            pooled[tuple(used)] = found
        factors |= used
    return Parsed(response, terms, tuple(factors.values()), tuple(pooled.values()))


def _pooled_term(formula: str, factors: list[Factor]) -> PooledTerm | None:
    kinds = {"s": "smooth", "f": "table", expressions.GROUP: "intercepts"}
    if not factors or factors[0].function not in kinds:
        return None
    call = factors[0].tree
    assert isinstance(call, ast.Call)
    if factors[0].function != expressions.GROUP or not call.keywords:
        return PooledTerm(kinds[factors[0].function], (factors[0],))
    parts = ast.Call(call.func, call.args, []), call.keywords[0].value
    written = (Formula(f"0 + {ast.unparse(part)}")[0].factors[0] for part in parts)
    return PooledTerm("slopes", tuple(_factor(formula, each) for each in written))


def _factor(formula: str, factor: Any) -> Factor:
    if factor.eval_method.value == "lookup":
        return Factor(factor.expr, (factor.expr,))
    try:
        tree = _tree(factor.expr)
        names = expressions.checked_names(tree)
    except (SyntaxError, ValueError) as error:
        _refuse(formula, f"uses {error}")
    if not names:
        _refuse(formula, f"has the term {factor.expr}, which uses no column")
    if isinstance(tree, ast.Call) and ast.unparse(tree.func) == "season":
        tree = ast.Call(ast.Name("C"), [tree], [])
    return Factor(factor.expr, tuple(dict.fromkeys(name.strip("`") for name in names)), tree)


def _tree(expression: str) -> ast.expr:
    """Parse an expression, with a stand-in for each name in backticks while Python reads it."""
    quoted: dict[str, str] = {}

    def stand_in(found: re.Match[str]) -> str:
        if found[1] is None:
            return found[0]
        alias = f"_quoted_{len(quoted)}"
        quoted[alias] = found[1] if found[1].isidentifier() else found[0]
        return alias

    python = re.sub(r"""'[^']*'|"[^"]*"|`([^`]*)`""", stand_in, expression)
    tree = ast.parse(python, mode="eval").body
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = quoted.get(node.id, node.id)
    return tree
