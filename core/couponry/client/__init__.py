"""Calls to engines and controllers, for backends and for operators."""
