"""Whole jobs on one lab: a run, its resumption, tracking, a user's script, and a replay."""
