"""What is sent and heard: alphabets, priors, noise, and knowledge of the channel."""
