"""Models of conversion: fitting, blending and calibrating them."""
