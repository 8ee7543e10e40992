"""Selection, the thresholding operators and the self-set target."""
