"""Simplifying a formula on the host, so that its count stays exactly known."""
