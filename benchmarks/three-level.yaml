# Zhang's 12Balance design: about 7000 rows. A replicate is 13 mixed fits and one least squares.
extends: multicentre
