"""The model: views that may abstain, one combiner and one calibrator. See docs/method.md."""
