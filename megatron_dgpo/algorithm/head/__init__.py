"""Computes token statistics over a sharded vocabulary without materialising the logits. It needs only torch."""
