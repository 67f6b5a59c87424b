# 7B results, FIPO, with the values of FIPO's public recipe for this size.
extends: ../dgpo_7b.yaml
output_dir: runs/paper/7b_fipo
algorithm: {name: fipo, fipo: {bounds: [0.8, 1.2], safety_ratio: 3}}
