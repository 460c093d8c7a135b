"""Reading logs, and fitting, choosing and exporting models."""
