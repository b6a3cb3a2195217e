"""Paths and URLs, and how bytes get to and from them."""
