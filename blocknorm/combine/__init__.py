"""Operations on normal equations: reduce, stack, transform, constrain, weigh."""
