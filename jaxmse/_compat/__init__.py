"""Adapters for what earlier releases offered or saved. Nothing but the public interface imports them."""
