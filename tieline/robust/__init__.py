"""The robust estimators: Huber, least absolute value, SHGM and least median of squares. Begin at `estimators`."""
