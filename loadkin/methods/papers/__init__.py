"""The five published methods, and the inputs, windows, choice of sources and training phases that they share."""
