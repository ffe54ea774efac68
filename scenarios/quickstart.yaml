# A first run: how do two-stage, one-stage and multilevel analyses cope as clustering grows?
name: quickstart
extends: multicentre
replicates: 400
grid:
  icc: [0.1, 0.5]
  studies: [6]
