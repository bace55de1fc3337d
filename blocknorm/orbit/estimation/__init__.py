"""From observations to an orbit: screening, weights, the adjustment and its quality."""
