"""Solving: schedules, results by name, statistics, and the diagnosis of defects."""
