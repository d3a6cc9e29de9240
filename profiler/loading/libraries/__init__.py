"""Models from torchvision, timm and transformers, and how each of those prepares a photo."""
