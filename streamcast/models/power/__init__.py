"""The view of recent power: an ensemble of decompositions and networks with random weights."""
