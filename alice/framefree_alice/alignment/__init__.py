"""Steering a polarisation controller until a link's error rate is as low as it can be.

The link is modelled as a fibre, the controller's chain of rotations, and another fibre
(`link_model`, `controller_model`). Neither the fibres nor the controller's true gains are known.
So the `aligner` repeats three steps:

1. It counts zz, zx, xz and xx at one drive.
2. It refits many samples of the link's parameters to the recent counts, under several `priors` that
   trust the data sheet more or less (`fisher_scoring`). The best fits, and random draws near them,
   stand for the posterior (`link_posterior`).
3. It moves to the drive that is best for those draws, or beside it to learn more (`steering`).

A search ends once the error rate is at its floor. Holding then follows a drift with small moves.
The model may be wrong, so `symptoms` tells depolarised and stuck links from the counts alone.

The aligner is a generator, and does no I/O. Two modules do its measuring: `over_network` in a run
between two nodes, and `through_function` with the function that is given to `framefree.align`.
"""
