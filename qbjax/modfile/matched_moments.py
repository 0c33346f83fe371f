"""Reads the `matched_moments` block as the products whose means GMM matches."""

from typing import Any

from qbjax.dsge.product_moments import Product
from qbjax.modfile.declarations import Declarations
from qbjax.modfile.scanner import Statement
from qbjax.modfile.source import Span
from qbjax.modfile.syntax import fold, parse

Factors = list[tuple[str, int]]
"""Variables with their leads. A power repeats them."""

_EXPECTED = "Expected a product of variables with whole leads, lags and powers, such as `y*c(-1)` or `y^2`."


def read_products(statement: Statement, declarations: Declarations) -> tuple[Product, ...]:
    """Each moment once, however it is written: `y*c(-1)` and `c*y(+1)` are the same."""
    place, products = list(declarations.kinds).index, []
    for span in statement.body:
        factors = sorted(_factors(span, declarations), key=lambda factor: (-factor[1], place(factor[0])))
        (first, now), (second, then) = factors[0], factors[-1]
        products.append(Product(first, second, now - then) if len(factors) == 2 else Product(first))
    return tuple(dict.fromkeys(products))


def _factors(span: Span, declarations: Declarations) -> Factors:
    def visit(kind: str, payload: Any, parts: list[Any]) -> Factors | int:
        kinds = [type(part) for part in parts]
        if kind == "number" and payload.is_integer():
            return int(payload)
        if kind == "unary" and payload in "+-" and kinds == [int]:
            return int(-parts[0] if payload == "-" else parts[0])
        if kind == "name" or (kind == "call" and kinds == [int]):
            declarations.require(payload, ("variable",), span)
            return [(payload, parts[0] if parts else 0)]
        if (kind, payload, kinds) == ("binary", "*", [list, list]):
            product: Factors = parts[0] + parts[1]
        elif (kind, payload, kinds) == ("binary", "^", [list, int]) and parts[1] > 0:
            product = parts[0] * min(parts[1], 3)
        else:
            raise span.error(_EXPECTED)
        if len(product) > 2:
            raise span.error(
                "GMM matches first and second moments, and this one is of a higher order. Leave it out: there is no "
                "simulated method of moments here."
            )
        return product

    if isinstance(factors := fold(parse(span, "expression")[0], visit), int):
        raise span.error(_EXPECTED)
    return factors
