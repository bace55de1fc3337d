"""The physical models: forces, the Earth's rotation, the GPS satellites and their signals."""
