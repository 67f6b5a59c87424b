"""Token statistics over a sharded vocabulary, without whole logits. Needs torch alone."""
