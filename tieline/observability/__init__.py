"""What the meters determine."""
