"""Plumbing that all five packages share. It lives here because `cells` is the one they may all import."""
