"""Keeps a form's quadrature rule for all of its derivatives.

The form compiler would choose a rule for each of them anew. The parts of ∫ w (y − target)², for one, would then add up
to no square any more, and a player with a small cost exploits the difference.
"""

from collections import defaultdict
from typing import Any

import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, extract_elements
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.checks import is_cellwise_constant

from fegame.pde.equations import symbolic


def with_fixed_rules(integrals: list[ufl.Integral]) -> list[ufl.Integral]:
    """Each with the rule that the form compiler gives it. That merges the integrals of one measure, as here."""
    by_measure = defaultdict(list)
    for integral in integrals:
        measure = integral.integral_type(), integral.subdomain_id(), str(sorted(integral.metadata().items()))
        by_measure[measure].append(integral)
    merged = [
        first.reconstruct(sum((other.integrand() for other in others), first.integrand()))
        for first, *others in by_measure.values()
    ]
    return [integral.reconstruct(metadata=integral.metadata() | _rule(integral)) for integral in merged]


def with_least_exact_rule(integral: ufl.Integral, lowest_degree: int = 0) -> ufl.Integral:
    """Where the integrand is a polynomial, fewer points may give the same value."""
    metadata, integrand = integral.metadata(), integral.integrand()
    exact_for_polynomials = metadata.get("quadrature_rule", "default") == "default"
    if not exact_for_polynomials or not integral.ufl_domain().is_piecewise_linear_simplex_domain():
        return integral
    if symbolic.degree(integrand, _varies_in_a_cell) == float("inf"):
        return integral
    degree = min(metadata["quadrature_degree"], max(_estimate(integrand), lowest_degree))
    return integral.reconstruct(metadata={"quadrature_degree": degree})


def by_summand(integral: ufl.Integral) -> list[ufl.Integral]:
    """Each with its own least exact rule. None is lowered to the midpoint rule, which would need a form of its own."""
    summands = symbolic.summands(integral.integrand())
    return [with_least_exact_rule(integral.reconstruct(summand), lowest_degree=2) for summand in summands]


def safe_to_compile(form: ufl.Form) -> list[ufl.Form]:
    """Forms that sum to this one, and in which no kind of integral has both the midpoint rule and another.

    FFCx 0.9 to 0.11 take a function at the midpoint for constant in the cell, and may use that value in the other rule.
    """
    midpoint = [integral for integral in form.integrals() if _has_midpoint_rule(integral)]
    others = [integral for integral in form.integrals() if not _has_midpoint_rule(integral)]
    if {each.integral_type() for each in midpoint}.isdisjoint(each.integral_type() for each in others):
        return [form]
    return [ufl.Form(midpoint), ufl.Form(others)]


def _has_midpoint_rule(integral: ufl.Integral) -> bool:
    metadata = integral.metadata()
    return metadata.get("quadrature_rule", "default") == "default" and metadata.get("quadrature_degree") in (0, 1)


def _rule(integral: ufl.Integral) -> dict[str, Any]:
    for element in extract_elements(integral):
        if element.has_custom_quadrature:
            # UFL takes lists into a form's signature exactly. Arrays it rounds, and with DOLFINx 0.9 it warns of them.
            points, weights = (array.tolist() for array in element.custom_quadrature())
            return {"quadrature_rule": "custom", "quadrature_points": points, "quadrature_weights": weights}
    given = integral.metadata().get("quadrature_degree")
    if given is not None and given >= 0:
        return {}
    is_affine = integral.ufl_domain().is_piecewise_linear_simplex_domain()
    of_geometry = 0 if is_affine else _largest(compute_integrand_scaling_factor(integral)[1])
    return {"quadrature_degree": _estimate(integral.integrand()) + of_geometry}


def _estimate(integrand: symbolic.Expression) -> int:
    return _largest(estimate_total_polynomial_degree(integrand))


def _largest(degree: int | tuple[int, ...]) -> int:
    return max(degree) if isinstance(degree, tuple) else degree


def _varies_in_a_cell(terminal: symbolic.Expression) -> bool:
    varying = classes.FormArgument, classes.GeometricQuantity
    return isinstance(terminal, varying) and not is_cellwise_constant(terminal)
