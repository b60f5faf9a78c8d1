"""The robust estimators."""
