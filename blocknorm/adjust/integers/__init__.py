"""Integer least squares after Teunissen's LAMBDA, as Chang, Yang and Zhou modified it."""
