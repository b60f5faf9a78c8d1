"""What the meters determine. `analysis` tests the rank, and `islands` finds the observable islands."""
