"""Gathers measurements; broadcasts head power, its reference and the constraint values."""
