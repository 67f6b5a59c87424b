"""Implements the paper's mathematics, and the head that computes token statistics. It needs only torch."""
