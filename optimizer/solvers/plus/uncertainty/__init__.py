"""What a user is expected to cost under fading, spread computing times and queues, from a mean and a variance."""
