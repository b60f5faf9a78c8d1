"""One scan from end to end. `participant` agrees with the neighbours, and `scan` estimates, corrects and fills."""
