# A first run.
name: quickstart
description: two-stage, one-stage and multilevel analyses as clustering grows
extends: multicentre
replicates: 400
grid:
  icc: [0.1, 0.5]
  studies: [6]
