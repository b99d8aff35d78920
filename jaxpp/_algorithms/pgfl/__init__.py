"""The pieces from which models build their p.g.fl., G[z] = E Π z(t)."""
