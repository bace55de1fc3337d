"""Solving with rows that stay out of N: exact conditions, dense rows and tight constraints.

Conditions that fix a parameter or tie two are *substituted*. The other rows form a *border*. Where
N is singular without them, *pins* hold a few parameters while it is factored, and are released
afterwards.
"""
