"""Models that users bring: XGBoost, LightGBM, scikit-learn and ONNX."""
