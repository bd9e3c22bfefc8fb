"""The expressions that a formula may hold: checked, then evaluated one node at a time.

Nothing is handed to Python's `eval`, so opening a definition or a saved fit runs no code from it.
"""

import ast
import operator
import re
from collections.abc import Mapping
from functools import reduce
from itertools import chain, repeat
from typing import Any

import numpy as np
from formulaic import FactorValues
from formulaic.transforms import TRANSFORMS

from bayeshf.data.formula import smooths
from bayeshf.data.formula.calendar import CALENDAR_FUNCTIONS, ELAPSED, Calendar, check_arguments

_ELEMENTWISE = (
    "log log2 log10 log1p exp expm1 sqrt square abs minimum maximum clip where floor ceil sin cos"
)
_NUMPY = {name: getattr(np, name) for name in _ELEMENTWISE.split()}
_CONSTANTS = {"np.pi": np.pi}
GROUP = "_pooled"
"""The call that `(1 | a)` is turned into."""
WHOLE_TERMS = ("s", "f", "offset", GROUP)
"""Calls that make up a term on their own."""
STATEFUL = {"center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc", "s", "f"}
"""Transforms that learn something from the fitted data."""
_CONTRASTS = {name: TRANSFORMS[name] for name in ("Treatment", "Sum", "Helmert", "Diff", "Poly")}
_CONTRASTS |= {f"contr.{n.lower()}": getattr(TRANSFORMS["contr"], n.lower()) for n in _CONTRASTS}
_FUNCTIONS = {
    **{name: TRANSFORMS[name] for name in ("C", "I", *STATEFUL - {"s", "f"})},
    **_NUMPY,
    **{f"np.{name}": function for name, function in _NUMPY.items()},
    **_CONTRASTS,
    "s": smooths.straight_part,
    "f": smooths.table_position,
    "offset": TRANSFORMS["I"],
    GROUP: TRANSFORMS["I"],
}
_ARITHMETIC: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_OPERATORS: dict[type, Any] = _ARITHMETIC | {
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.Invert: operator.invert,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
WEIGHTS = "exposure= of a Model, or count= of a Severity"
_OUR_WAY = {
    r"(as\.)?factor\(|ordered\(|relevel\(": "A category is C(x), or C(x, Treatment('level'))",
    r"ns\(|te\(|ti\(|lo\(|gp\(|hsgp\(|rcs\(|pspline\(": "A smooth is s(x), or your own f(x)",
    r"ifelse\(|if_else\(": "A choice is where(condition, a, b)",
    r"p?min\(|p?max\(": "Use minimum(x, a) and maximum(x, a)",
    r"(seasonal|seasonality|harmonic|month|weekday)\(": "A season is season(12) or fourier(12, 2)",
    r"ln\(": "The natural logarithm is log(x)",
    r"(pd\.)?cut\(": "Make the bands a column, or write C((x > 25) + (x > 40))",
    r"weights\(|exposure\(": f"Name that column as {WEIGHTS}",
    r"Q\(": "Put a name that has spaces in `backticks`",
    r".*\^": "A power is written x ** 2",
}
_MOST_BASIS = 100


def checked_names(tree: ast.expr) -> list[str]:
    """The columns that an expression reads. Raises `ValueError` on anything not allowed."""
    for node in list(ast.walk(tree))[1:]:
        if isinstance(node, ast.Call) and ast.unparse(node.func) in WHOLE_TERMS:
            raise ValueError(f"{ast.unparse(node)} inside another term. Add it on its own")
    return _names(tree)


def _names(node: ast.expr, arithmetic: bool = False) -> list[str]:
    text = ast.unparse(node)
    if text in _CONTRASTS | _CONSTANTS and not isinstance(node, ast.Name):
        return []
    if isinstance(node, ast.Name) and not node.id.startswith("__"):
        return [node.id]
    if isinstance(node, ast.Constant) and not (arithmetic and isinstance(node.value, str | bytes)):
        return []
    if isinstance(node, ast.List | ast.Tuple) and not arithmetic:
        return [name for item in node.elts for name in _names(item)]
    if isinstance(node, ast.BinOp | ast.UnaryOp | ast.Compare):
        parts = list(ast.iter_child_nodes(node))
        if all(isinstance(part, (ast.expr, *_OPERATORS)) for part in parts):
            operands = [part for part in parts if isinstance(part, ast.expr)]
            names = [n for part in operands for n in _names(part, isinstance(node, ast.BinOp))]
            if names or "**" not in text or _small_power(text):
                return names
    if isinstance(node, ast.Call) and ast.unparse(node.func) in CALENDAR_FUNCTIONS:
        calendar_arguments(node)
        return [ELAPSED]
    if isinstance(node, ast.Call) and ast.unparse(node.func) in _FUNCTIONS:
        _check_call(node)
        arguments = [*node.args, *(k.value for k in node.keywords)]
        if ast.unparse(node.func) == "C":  # only here does `Sum` name a contrast, and not a column
            arguments[1:] = [part for part in arguments[1:] if ast.unparse(part) not in _CONTRASTS]
        return [name for part in arguments for name in _names(part)]
    hint = next((f" {way}." for start, way in _OUR_WAY.items() if re.match(start, text)), "")
    allowed = ", ".join(sorted({"C", "I", "offset", *_NUMPY, *STATEFUL, *CALENDAR_FUNCTIONS}))
    raise ValueError(
        f"{text}, which formulas do not allow.{hint} They may use arithmetic, comparisons and "
        f"{allowed}. Compute anything else as a column"
    )


def calendar_arguments(node: ast.Call) -> dict[str, Any]:
    """The checked arguments of `trend`, `season` or `fourier`, by name."""
    function = ast.unparse(node.func)
    names = chain(CALENDAR_FUNCTIONS[function], repeat("surplus"))
    given = [*zip(names, node.args, strict=False), *((str(k.arg), k.value) for k in node.keywords)]
    arguments = {name: getattr(value, "value", None) for name, value in given}
    try:
        check_arguments(function, arguments)
    except ValueError as error:
        raise ValueError(f"{ast.unparse(node)}. {error}") from None
    return arguments


def _small_power(text: str) -> bool:
    """Whether a power of constants is small, as `10 ** 6` is and `9 ** 9 ** 9` is not."""
    return re.fullmatch(r"-?[\d.]{1,6} \*\* \(?-?[\d.]{1,2}\)?", text) is not None


def _check_call(node: ast.Call) -> None:
    name, text = ast.unparse(node.func), ast.unparse(node)
    keywords = [keyword.arg or "_" for keyword in node.keywords]
    function = _NUMPY.get(name.removeprefix("np."))
    empty = not node.args and name not in _CONTRASTS
    hidden = any(keyword.startswith("_") for keyword in keywords)
    # A further argument to a NumPy function is `out`, which would overwrite a column.
    surplus = function and (keywords or len(node.args) != getattr(function, "nin", 3))
    if empty or hidden or surplus:
        raise ValueError(f"{text}, which has the wrong arguments")
    if name in ("s", "f", "offset") and (len(node.args) > 1 or set(keywords) - {"k"}):
        raise ValueError(
            f"{text}. Write offset(x), s(x) or f(x), with k=10 for the number of knots"
        )
    if name in STATEFUL - {"center", "scale", "standardize"}:
        named = [k.value for k in node.keywords if k.arg in ("df", "degree", "k")]
        for size in [*node.args[1:2], *node.args[3:4], *named]:
            value = size.value if isinstance(size, ast.Constant) else np.inf
            if isinstance(value, int | float) and value > _MOST_BASIS:
                raise ValueError(f"{text}: give a size of at most {_MOST_BASIS}")


def interpret(
    tree: ast.expr,
    columns: Mapping[str, Any],
    state: dict[str, Any],
    logical_sums: bool,
    calendar: Calendar | None = None,
) -> Any:
    """The value of a checked expression.

    `state` has what each transform has learned, by its text. One that has no entry learns now, and
    every later occurrence of it uses the same. With `logical_sums`, a sum of comparisons is their
    logical or, as it is in fits saved in format 1.
    """

    def value_of(node: ast.expr) -> Any:
        if (text := ast.unparse(node)) in _CONTRASTS and text not in columns:
            return _CONTRASTS[text]
        match node:
            case ast.Name():
                return columns[node.id.strip("`")]
            case ast.Attribute():
                return _CONSTANTS[text]
            case ast.Constant():
                return node.value
            case ast.List() | ast.Tuple():
                return [value_of(item) for item in node.elts]
            case ast.UnaryOp():
                return operate(node.op, node.operand)
            case ast.BinOp():
                return operate(node.op, node.left, node.right)
            case ast.Compare():
                links = zip(
                    node.ops, [node.left, *node.comparators], node.comparators, strict=False
                )
                return reduce(operator.and_, (operate(*link) for link in links))
        assert isinstance(node, ast.Call)
        return call(node)

    def operate(operation: ast.AST, *nodes: ast.expr) -> Any:
        operands = [unwrapped(value_of(node)) for node in nodes]
        if type(operation) in _ARITHMETIC and not logical_sums:
            operands = [_counted(operand) for operand in operands]
        return _OPERATORS[type(operation)](*operands)

    def call(node: ast.Call) -> Any:
        name = ast.unparse(node.func)
        if name in CALENDAR_FUNCTIONS:
            return getattr(calendar, name)(columns[ELAPSED], **calendar_arguments(node))
        arguments = [unwrapped(value_of(argument)) for argument in node.args]
        keywords = {str(keyword.arg): value_of(keyword.value) for keyword in node.keywords}
        if name not in ("C", "I") and not logical_sums:
            arguments = [_counted(argument) for argument in arguments]
        if name in STATEFUL:
            keywords["_state"] = state.setdefault(ast.unparse(node), {})
        value = _FUNCTIONS[name](*arguments, **keywords)
        if name in ("cr", "cs", "cc") and np.allclose(sum(value.values()), 1):
            # Like a category's indicators, these columns add up to the intercept.
            return FactorValues(value, spans_intercept=True, drop_field=1)
        return value

    return value_of(tree)


def unwrapped(value: Any) -> Any:
    """A value without the notes that formulaic wraps it in."""
    return value.__wrapped__ if isinstance(value, FactorValues) else value


def _counted(value: Any) -> Any:
    """Comparisons as the numbers 0 and 1."""
    return value.astype("int64") if getattr(value, "dtype", None) == np.dtype(bool) else value
