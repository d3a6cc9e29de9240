"""What a model is fed: CIFAR-10, folders of pictures, and seeded noise of a given shape."""
