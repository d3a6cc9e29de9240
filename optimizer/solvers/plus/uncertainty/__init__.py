"""What a user is expected to cost under fading and spread computing times, from a mean and a variance."""
