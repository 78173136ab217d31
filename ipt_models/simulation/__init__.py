"""Monte Carlo studies: the papers' designs, and a runner for those or your own."""

from .designs import ast_design, comparison_design, higher_order_design
from .runner import Design, simulate

__all__ = ["Design", "ast_design", "comparison_design", "higher_order_design", "simulate"]
