"""Decides whether a formula with the right value is finished, and has the form that the question asks for.

It reads SymPy's tree of the formula as written, before any evaluation, so it runs in the worker process.
"""

from collections.abc import Callable
from typing import Any

import sympy
from sympy import Add, Mul, Pow

from megatron_dgpo.rewards.grader.question import Question


def is_finished(found: Any, wanted: Any, question: Question) -> bool:
    """Returns whether the formula `found` leaves no more work undone than `wanted`."""
    if question.asks_for("factors") and _bases(wanted)[1:] and sympy.denom(sympy.together(wanted.doit())) == 1:
        given, expected = ({(one**2).doit().expand() for one in _bases(tree)} for tree in (found, wanted))  # No signs.
        return given == expected and _count(_is_undone, *_bases(found)) <= _count(_is_undone, *_bases(wanted))
    if question.asks_for("form") and isinstance(found.doit(), Add) != isinstance(wanted.doit(), Add):
        return False
    demands = {"expansion": _multiplies_a_sum, "simplest": _is_reducible_root, "rational denominator": _divides_by_root}
    banned = [fault for demand, fault in demands.items() if question.asks_for(demand) and not _count(fault, wanted)]
    return _count(_is_undone, found) <= _count(_is_undone, wanted) and not any(_count(one, found) for one in banned)


def _count(fault: Callable[[Any], object], *trees: Any) -> int:
    """Counts the nodes that have a fault. A product inside a product is no node of its own."""
    return sum(bool(fault(x)) + _count(fault, *(_factors(x) if isinstance(x, Mul) else x.args)) for x in trees)


def _factors(node: Any) -> list[Any]:
    """Returns the factors of a product or quotient, apart from its sign. Each divisor has the exponent -1."""
    if isinstance(node, Mul):
        return [factor for one in node.args if one not in (1, -1) for factor in _factors(one)]
    if isinstance(node, Pow) and node.exp == -1 and isinstance(node.base, Mul):
        return [Pow(one, -1, evaluate=False) for one in _factors(node.base)]
    return [node]


def _bases(node: Any) -> list[Any]:
    """Returns the factors without their whole exponents. The base of a square or a higher power is there twice."""
    powers = (one.args if isinstance(one, Pow) and one.exp.is_Integer else (one, 1) for one in _factors(node))
    return [base for base, exponent in powers for _ in range(min(2, abs(exponent)))]


def _is_undone(node: Any) -> bool:
    """Returns whether a step is left at this node: it cancels, or it gets shorter when it is worked out."""
    if not isinstance(node, sympy.Expr) or node.is_Matrix or node.is_Atom:
        return False
    value = node.doit()
    if isinstance(node, Pow) and node.exp.is_Integer:
        is_bracket = isinstance(node.base, Mul | Add) and node.exp != -1
        if is_bracket and (value.is_algebraic or any(one.is_Number for one in Mul.make_args(node.base))):
            return True  # These are (1 + i)^2 and (2x)^2.
        if node.exp == -1:
            return value.is_number and value.has(sympy.I)
    if isinstance(node, Add) and len(Add.make_args(value)) < len(node.args):
        return True
    if isinstance(node, Mul):
        if len(set(factors := _factors(node))) < len(factors):
            return True
        tops, bottoms = zip(*(_fraction(one) for one in node.args), strict=True)
        if (common := sympy.gcd(Mul(*tops), Mul(*bottoms))) != 1 and not common.has(sympy.Float):
            return True
        if any(map(_divides_by_root, factors)) and (sympy.denom(value) != 1 or _count(_is_root, node) == 1):
            return False  # Rationalising a denominator is no step.
    worked_out = [value, value.expand()] if isinstance(node, Add) or value.is_number else [value]
    # SymPy turns (2x + 1)/2 into x + 1/2, which is no step.
    return any(max(_length(one), _length(sympy.together(one))) < _length(node) for one in worked_out)


def _fraction(node: Any) -> tuple[Any, Any]:
    """Returns a factor's numerator and denominator. Roots, logarithms and i are kept from cancelling."""
    if isinstance(node, Pow) and node.exp == -1:
        return _fraction(node.base)[::-1]
    kept = node.replace(lambda one: _is_root(one) or one == sympy.I or one.func is sympy.log, lambda _: sympy.Dummy())
    return kept.doit().as_numer_denom()


def _length(node: Any) -> int:
    """Counts the numbers and letters. A function counts as ten, so that evaluating it always shortens a formula."""
    if node.is_Atom:
        return 2 if node.is_Rational and not node.is_Integer and abs(node.p) != 1 else 1
    if isinstance(node, Pow) and (node.exp == -1 or _is_root(node)):  # x^(3/2) is as long as x times its root.
        return _length(node.base) * (1 if node.exp in (-1, sympy.S.Half) or node.base.is_Number else 2) + _is_root(node)
    parts = _factors(node) if isinstance(node, Mul) else node.args[:1] if node.func is sympy.log else node.args
    return sum(map(_length, parts)) + 10 * node.is_Function


def _multiplies_a_sum(node: Any) -> bool:
    """Returns whether there is a bracket to expand. A fraction of a sum is none."""
    bases = [one for one in _bases(node) if one.is_Integer or not one.is_Rational]
    divides = any(isinstance(one, Pow) and one.exp.is_negative for one in _factors(node))
    return not divides and len(bases) > 1 and any(isinstance(one, Add) for one in bases)


def _is_root(node: Any) -> bool:
    return isinstance(node, Pow) and node.exp.is_Rational and not node.exp.is_Integer


def _is_reducible_root(node: Any) -> bool:
    coefficient = sympy.numer(node.base.doit().as_coeff_Mul()[0]) if _is_root(node) else 0
    return bool(coefficient and (abs(coefficient) ** node.exp).as_coeff_Mul()[0] > 1)


def _divides_by_root(node: Any) -> bool:
    is_quotient = isinstance(node, Pow) and (node.exp.is_negative or (_is_root(node) and sympy.denom(node.base) != 1))
    return is_quotient and _count(_is_root, node) > 0
