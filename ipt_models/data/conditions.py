"""Arguments that say yes or no of each row: masks, and expressions such as "race == 3"."""

import ast
import io
import re
import tokenize
from functools import reduce
from numbers import Real

import numpy as np

from ..blocks.block import Array, Part
from ..errors import DataError, listing
from .columns import Selection
from .evaluation import Categories, evaluate
from .formula import Factor


def as_elementwise(expression: str) -> str:
    """Read and, or, not, in, &, |, @ and backticks as `DataFrame.query` does."""
    expression = re.sub("`([^`]+)`", lambda found: f"Q({found[1]!r})", expression)
    words = {"&": "and", "|": "or", "@": ""}
    try:
        tokens = tokenize.generate_tokens(io.StringIO(expression.strip()).readline)
        spelt = " ".join(words.get(token.string, token.string) for token in tokens)
        return ast.unparse(_Elementwise().visit(ast.parse(spelt.strip(), mode="eval")))
    except (SyntaxError, tokenize.TokenError):
        raise DataError(
            f'{expression!r} is neither a column nor an expression such as "race == 3".'
        ) from None


class _Elementwise(ast.NodeTransformer):
    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return _joined([_truth(self.visit(value)) for value in node.values], operator)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if isinstance(node.op, ast.Not | ast.Invert):
            return ast.UnaryOp(ast.Invert(), _truth(self.visit(node.operand)))
        return self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        sides = [self.visit(side) for side in (node.left, *node.comparators)]
        tests: list[ast.expr] = []
        for left, operator, right in zip(sides, node.ops, sides[1:], strict=False):
            if isinstance(operator, ast.In | ast.NotIn):
                test = ast.Call(ast.Attribute(left, "isin"), [right], [])
                tests.append(
                    test if isinstance(operator, ast.In) else ast.UnaryOp(ast.Invert(), test)
                )
            else:
                tests.append(ast.Compare(left, [operator], [right]))
        return _joined(tests, ast.BitAnd())


def _truth(node: ast.expr) -> ast.expr:
    """A 0/1 column must not be inverted bit by bit."""
    return (
        node
        if isinstance(node, ast.Compare)
        else ast.Compare(node, [ast.NotEq()], [ast.Constant(0)])
    )


def _joined(tests: list[ast.expr], operator: ast.operator) -> ast.expr:
    return reduce(lambda left, right: ast.BinOp(left, operator, right), tests)


def read_mask(argument: str, factor: Factor, part: Part, selection: Selection) -> Array:
    """Where the factor is True or 1; False wherever it has a gap or is not needed."""
    value = evaluate(factor, part, selection)
    if value is None:
        return np.zeros(len(part.frame), dtype=bool)
    if isinstance(value, Categories):
        odd = [each for each in value.values if not (isinstance(each, Real) and each in (0, 1))]
        mask = np.array([*(each == 1 for each in value.values), False])[value.codes]
    else:
        value = value if selection.needed is None else np.where(selection.needed, value.T, 0).T
        odd, mask = np.unique(value[(value != 0) & (value != 1)])[:5].tolist(), value == 1
    if odd or mask.ndim != 1:
        raise DataError(
            f"{argument} must be True or False, or 1 or 0, in each row, but holds "
            f"{listing(odd, 5) or 'several columns'}. Compare it with a value first."
        )
    return mask
