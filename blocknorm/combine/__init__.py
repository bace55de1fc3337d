"""Operations that make new equations from old: reduce, stack, transform, fix and weight."""
