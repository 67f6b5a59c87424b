# Main results, FIPO. The paper quotes this row from FIPO, whose public recipe gives these values.
extends: ../dgpo_32b.yaml
output_dir: runs/paper/32b_fipo
algorithm: {name: fipo, fipo: {bounds: [1.0, 1.2], safety_ratio: 10}}
