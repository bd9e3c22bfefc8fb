"""Formulas, limited to a documented set of transforms so that reading one runs no other code."""

import ast
import re
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, NoReturn

import numpy as np
from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.transforms import TRANSFORMS
from formulaic.utils.code import sanitize_variable_names

from bayeshf.errors import DataError

_ELEMENTWISE = (
    "log log2 log10 log1p exp expm1 sqrt square abs minimum maximum clip where floor ceil"
)
NUMPY = {name: getattr(np, name) for name in _ELEMENTWISE.split()}
"""Each may be written with or without `np.`."""
STATEFUL = {"center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc"}
"""Transforms that learn something from the fitted data."""
_CONTRASTS = {"Treatment", "Sum", "Helmert", "Diff", "Poly"}
_CONTRASTS |= {f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly")}
_CALLS = {"C", "I", *NUMPY, *(f"np.{name}" for name in NUMPY), *STATEFUL, *_CONTRASTS}
CONTEXT = {**TRANSFORMS, **NUMPY, "np": SimpleNamespace(**NUMPY)}
_PLAIN_NODES = (ast.BinOp, ast.UnaryOp, ast.Compare)
_OPERATORS = (
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Pow, ast.BitAnd, ast.BitOr),
    *(ast.USub, ast.UAdd, ast.Invert, ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE),
)
_LONGEST, _MOST_BASIS = 5_000, 100


@dataclass(frozen=True)
class Factor:
    """One ingredient of the terms: a column, or an expression of `columns`."""

    text: str
    columns: tuple[str, ...]
    tree: ast.expr | None = None
    aliases: tuple[tuple[str, str], ...] = ()
    """Python names in `tree` that stand for columns written in backticks."""

    @property
    def categorical(self) -> bool:
        return isinstance(self.tree, ast.Call) and ast.unparse(self.tree.func) == "C"

    @property
    def of_column(self) -> bool:
        """Whether this is `C(column)`, and not `C` of an expression."""
        call = self.tree
        return (
            self.categorical and isinstance(call, ast.Call) and isinstance(call.args[0], ast.Name)
        )

    def stateful_calls(self) -> list[ast.Call]:
        """The calls that learn from data, innermost first."""
        nodes = list(ast.walk(self.tree))[::-1] if self.tree else []
        return [n for n in nodes if isinstance(n, ast.Call) and ast.unparse(n.func) in STATEFUL]


@dataclass(frozen=True)
class Parsed:
    count: str
    terms: Any
    factors: tuple[Factor, ...]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for factor in self.factors for name in factor.columns))


def parse(formula: str) -> Parsed:
    """Split `count ~ terms`, and check every expression before anything evaluates it."""
    if not isinstance(formula, str) or len(formula) > _LONGEST:
        raise DataError(f"The formula must be text of at most {_LONGEST:,} characters.")
    bare = re.sub(r"`[^`]*`", "", formula)
    if re.search(r"\(\s*1\s*\|", bare):
        _refuse(formula, "has a random effect. Θ is that effect: name its column as the entity")
    _limit_interactions(formula, bare)
    try:
        parts = Formula(formula)
    except (FormulaicError, SyntaxError, ValueError, RecursionError) as error:
        cause = str(error).splitlines()[0].rstrip(".")
        _refuse(formula, f"cannot be read: {cause}. Put names that have spaces in `backticks`")
    left, right = getattr(parts, "lhs", None), getattr(parts, "rhs", None)
    if left is None or any(hasattr(side, "_structure") for side in (left, right)):
        _refuse(formula, "must have the form `count ~ a + b`")
    counted = [factor for term in left for factor in term.factors]
    if len(counted) != 1 or counted[0].eval_method.value != "lookup":
        _refuse(formula, "must have one column of counts, untransformed, before the `~`")
    assert right is not None
    factors = {
        factor.expr: _factor(formula, factor)
        for term in right
        for factor in term.factors
        if factor.eval_method.value != "literal"
    }
    parsed = Parsed(counted[0].expr, right, tuple(factors.values()))
    if parsed.count in parsed.columns:
        _refuse(formula, f"has the count {parsed.count!r} on both sides. Remove it on the right")
    if not len(right):
        _refuse(formula, "has no terms. Use `~ 1` for an intercept alone")
    return parsed


def _refuse(formula: str, problem: str) -> NoReturn:
    raise DataError(f"The formula {formula!r} {problem}.")


def _limit_interactions(formula: str, bare: str) -> None:
    """Expanding `(a + b) ** n` or `a * b * ...` takes exponential time in the parser."""
    bare = re.sub(r"\{[^{}]*\}", "x", bare)
    while (shorter := re.sub(r"[\w.]+\((?:[^()]|\([^()]*\))*\)", "x", bare)) != bare:
        bare = shorter
    orders = [int(n) for n in re.findall(r"(?:\*\*|\^)[\s(]*(\d+)", bare)]
    if max(orders, default=0) > 4 or re.search(r"(\*[^+*]+){11}", bare):
        _refuse(formula, "has interactions of too high an order. Write powers as I(x ** 5)")


def _factor(formula: str, factor: Any) -> Factor:
    if factor.eval_method.value == "lookup":
        return Factor(factor.expr, (factor.expr,))
    aliases: dict[str, str] = {}
    try:
        tree = ast.parse(sanitize_variable_names(factor.expr, {}, aliases), mode="eval").body
        names = _names(tree)
    except (SyntaxError, ValueError) as error:
        _refuse(formula, f"uses {error}")
    if not names:
        _refuse(formula, f"has the term {factor.expr}, which uses no column")
    columns = tuple(dict.fromkeys(aliases.get(name, name) for name in names))
    return Factor(factor.expr, columns, tree, tuple(aliases.items()))


def _names(node: ast.expr, arithmetic: bool = False) -> list[str]:
    """The columns that an expression reads. Raises `ValueError` on anything not allowed."""
    text = ast.unparse(node)
    if text in _CONTRASTS:
        return []
    if isinstance(node, ast.Name) and not node.id.startswith("__"):
        return [node.id]
    if isinstance(node, ast.Constant) and not (arithmetic and isinstance(node.value, str | bytes)):
        return []
    if isinstance(node, ast.List | ast.Tuple) and not arithmetic:
        return [name for item in node.elts for name in _names(item)]
    if isinstance(node, _PLAIN_NODES):
        parts = list(ast.iter_child_nodes(node))
        if all(isinstance(part, (ast.expr, *_OPERATORS)) for part in parts):
            operands = [part for part in parts if isinstance(part, ast.expr)]
            names = [n for part in operands for n in _names(part, isinstance(node, ast.BinOp))]
            if names or "**" not in text or _small_power(node):
                return names
    if isinstance(node, ast.Call) and ast.unparse(node.func) in _CALLS:
        return _call_names(node)
    hint = " Name the exposure column as `exposure` instead." if text.startswith("offset") else ""
    raise ValueError(
        f"{text}, which formulas do not allow.{hint} They may use arithmetic, comparisons and "
        f"{', '.join(sorted({'C', 'I', *NUMPY, *STATEFUL}))}. Compute anything else as a column"
    )


def _small_power(node: ast.expr) -> bool:
    """Allow `10 ** 6` but not `9 ** 9 ** 9`."""
    return re.fullmatch(r"-?[\d.]{1,6} \*\* \(?-?[\d.]{1,2}\)?", ast.unparse(node)) is not None


def _call_names(node: ast.Call) -> list[str]:
    name = ast.unparse(node.func)
    keywords = [keyword.arg or "_" for keyword in node.keywords]
    function = NUMPY.get(name.removeprefix("np."))
    # A further argument to a NumPy function is `out`, which would overwrite a column.
    empty = not node.args and name not in _CONTRASTS
    if (
        empty
        or any(keyword.startswith("_") for keyword in keywords)
        or (function and (keywords or len(node.args) != getattr(function, "nin", 3)))
    ):
        raise ValueError(f"{ast.unparse(node)}, which has the wrong arguments")
    if name in STATEFUL - {"center", "scale", "standardize"}:
        sizes = [*node.args[1:2], *(k.value for k in node.keywords if k.arg in ("df", "degree"))]
        for size in [*sizes, *node.args[3:4]]:
            value = size.value if isinstance(size, ast.Constant) else np.inf
            if isinstance(value, int | float) and value > _MOST_BASIS:
                raise ValueError(f"{ast.unparse(node)}: give a size of at most {_MOST_BASIS}")
    return [n for part in (*node.args, *(k.value for k in node.keywords)) for n in _names(part)]
