"""Several plans on the same equations: their cost, and how well they agree."""
