"""Normal equations of the gravity field software GROOPS."""
