"""What the user declares: players, samples and regions."""
