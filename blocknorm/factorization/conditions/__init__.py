"""Solving with rows that stay out of N: exact conditions, dense rows and tight ones.

Short exact conditions are *substituted*. The other rows form a *border*. Where N is singular
without them, *pins* hold a few parameters while it is factored, and are released afterwards.
"""
