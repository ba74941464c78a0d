"""Model updating from data in time: recordings and Neumann-to-Dirichlet (ND) maps."""
