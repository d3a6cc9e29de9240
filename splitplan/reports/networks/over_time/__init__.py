"""Replays in words, tables and plots."""
