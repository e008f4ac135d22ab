"""Model formulas. They are parsed into trees and never run as Python."""

from pasa_core.formula.factors import Factor
from pasa_core.formula.terms import Formula, Term, parse_formula

__all__ = ["Factor", "Formula", "Term", "parse_formula"]
