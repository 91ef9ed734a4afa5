"""Recordings in text files."""
