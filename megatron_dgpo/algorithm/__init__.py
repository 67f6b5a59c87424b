"""The paper's mathematics as tensor functions, and the head that computes token statistics. It needs only torch."""
